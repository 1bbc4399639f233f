import { Alarm } from '../async/alarm.js';
import { ignore } from '../async/promises.js';
import type { BusError } from '../errors.js';
import { subjectMatches } from '../transport/subjects.js';
import type { SubscribeOptions, Subscription, Transport } from '../transport/transport.js';

export interface Route extends Omit<SubscribeOptions, 'onError'> {
  readonly subject: string;
}

const FIRST_RETRY_MS = 1000;
/** Each try leaves a line in the server's log. */
const LONGEST_RETRY_MS = 60_000;

/** Keeps routes subscribed. One that the server takes away later is reported once, and asked for again. */
export class Routes {
  readonly #transport: Transport;
  readonly #subscriptions = new Map<Route, Subscription>();
  readonly #refused = new Set<Route>();
  readonly #retry = new Alarm(() => void this.#askAgain().catch(ignore));
  #retryMs = FIRST_RETRY_MS;
  #ending = false;

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** Resolves once the server has agreed to every route. Rejects with the first refusal; the others stay. */
  async add(routes: readonly Route[]): Promise<void> {
    const refusals = await this.#subscribe(routes);
    for (const error of refusals.values()) throw error;
  }

  /** Whether requests on `subject` are missed for now, because the server has taken their route away. */
  isRefused(subject: string, queue: string): boolean {
    for (const route of this.#refused)
      if ((route.queue ?? '') === queue && subjectMatches(route.subject, subject)) return true;
    return false;
  }

  async drain(): Promise<void> {
    this.#stopAsking();
    await Promise.all([...this.#subscriptions.values()].map((subscription) => subscription.drain()));
  }

  unsubscribe(): void {
    this.#stopAsking();
    for (const subscription of this.#subscriptions.values()) subscription.unsubscribe();
    this.#subscriptions.clear();
  }

  async #subscribe(routes: readonly Route[]): Promise<Map<Route, BusError>> {
    const refusals = new Map<Route, BusError>();
    let confirmed = false;
    for (const route of routes) {
      const onError = (error: BusError): void => {
        this.#subscriptions.delete(route);
        if (confirmed) this.#lost(route, error);
        else refusals.set(route, error);
      };
      this.#subscriptions.set(route, this.#transport.subscribe(route.subject, { ...route, onError }));
    }
    await this.#transport.confirm();
    confirmed = true;
    return refusals;
  }

  #lost(route: Route, error: BusError): void {
    if (this.#refused.size === 0) this.#askIn(FIRST_RETRY_MS);
    this.#refused.add(route);
    this.#transport.onError(error, { subject: route.subject });
  }

  async #askAgain(): Promise<void> {
    const routes = [...this.#refused];
    await this.#subscribe(routes);
    for (const route of routes) if (this.#subscriptions.has(route)) this.#refused.delete(route);
    if (this.#refused.size > 0) this.#askIn(Math.min(this.#retryMs * 2, LONGEST_RETRY_MS));
  }

  #askIn(delayMs: number): void {
    this.#retryMs = delayMs;
    if (!this.#ending) this.#retry.set(performance.now() + delayMs);
  }

  #stopAsking(): void {
    this.#ending = true;
    this.#retry.clear();
  }
}
