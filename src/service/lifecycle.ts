import { waitUntil } from '../async/alarm.js';
import { BusError, checkKeys, invalid, show } from '../errors.js';
import type { Transport } from '../transport/transport.js';
import { Routes, type Route } from './routes.js';
import type { StopOptions } from './service.js';

export type { Route };

/** Work that a stop waits for. */
export interface Workload {
  readonly busy: boolean;
  /** For one with subscriptions of its own. No workload is asked whether it is `idle` before this is through. */
  drain?(): Promise<void>;
  idle?(): Promise<void>;
  endAll(reason: BusError): void;
  /** Last words to the server, once all work has ended. A stop waits `SERVER_WAIT_MS` for them at most. */
  leave?(): Promise<void>;
}

const DEFAULT_GRACE_MS = 10_000;
/** The wait for a server that is connected but does not answer. */
export const SERVER_WAIT_MS = 1000;

/** When the grace period ends, on the `performance.now()` clock. */
export function graceDeadline(options: StopOptions = {}): number {
  checkKeys(options, 'the stop options', ['graceMs']);
  const { graceMs = DEFAULT_GRACE_MS } = options;
  if (typeof graceMs === 'number' && graceMs >= 0) return performance.now() + graceMs;
  throw invalid(`graceMs must be a number of milliseconds, 0 or more, not ${show(graceMs)}`);
}

/** The subscriptions of one server of requests, and the order in which it stops. */
export class Lifecycle {
  readonly intakeEnded: Promise<void>;
  readonly stopped: Promise<Error | undefined>;
  readonly #transport: Transport;
  readonly #intake: Routes;
  readonly #support: Routes;
  readonly #workloads: Workload[] = [];
  #markIntakeEnded!: () => void;
  #markStopped!: (error: Error | undefined) => void;
  #drained: Promise<void> | undefined;
  #error: Error | undefined;

  constructor(transport: Transport) {
    this.#transport = transport;
    this.#intake = new Routes(transport);
    this.#support = new Routes(transport);
    this.intakeEnded = new Promise((resolve) => (this.#markIntakeEnded = resolve));
    this.stopped = new Promise((resolve) => (this.#markStopped = resolve));
    const unwatch = transport.watch({
      stateChanged: (_state, error) => {
        if (!error) return;
        this.#endAll(error);
        void this.stop(0, error);
      },
    });
    void this.stopped.then(unwatch);
  }

  get stopping(): boolean {
    return this.#drained !== undefined;
  }

  get busy(): boolean {
    return this.#workloads.some((workload) => workload.busy);
  }

  addWorkload(workload: Workload): void {
    this.#workloads.push(workload);
  }

  /**
   * Subscribes, and resolves once the server has agreed to every route. Rejects with the first
   * denial; the other routes stay. A stop ends `'intake'` routes first and `'support'` routes last.
   */
  async listen(role: 'intake' | 'support', routes: readonly Route[]): Promise<void> {
    if (this.stopping) throw new BusError('CLOSED', 'the service has stopped');
    await (role === 'intake' ? this.#intake : this.#support).add(routes);
  }

  /** Whether the server has, for now, taken away the intake route that covers `subject`. */
  isRefused(subject: string, queue: string): boolean {
    return this.#intake.isRefused(subject, queue);
  }

  /** May be called again, with an earlier deadline. Never rejects. */
  async stop(deadline: number, error?: Error): Promise<void> {
    if (!this.stopping) this.#error = error;
    await (this.#drained ??= waitUntil(performance.now() + SERVER_WAIT_MS, this.#intake.drain()));
    this.#markIntakeEnded();
    await waitUntil(deadline, this.#finishWork());
    this.#endAll(new BusError('CLOSED', 'the service stopped before it had finished the answer'));
    const lastWords = this.#workloads.flatMap((workload) => workload.leave?.() ?? []);
    if (lastWords.length > 0) await waitUntil(performance.now() + SERVER_WAIT_MS, Promise.all(lastWords));
    this.#intake.unsubscribe();
    this.#support.unsubscribe();
    await waitUntil(performance.now() + SERVER_WAIT_MS, this.#transport.flush());
    this.#markStopped(this.#error);
  }

  async #finishWork(): Promise<void> {
    await Promise.all(this.#workloads.flatMap((workload) => workload.drain?.() ?? []));
    await Promise.all(this.#workloads.flatMap((workload) => workload.idle?.() ?? []));
  }

  #endAll(reason: BusError): void {
    for (const workload of this.#workloads) workload.endAll(reason);
  }
}
