import { deferred } from '../async/promises.js';
import { freshScope } from '../async/scope.js';
import { BusError } from '../errors.js';
import type { BalanceHooks } from './options.js';
import { settlesWithin } from './settles-within.js';

type HookName = keyof BalanceHooks;
export type AwaitedHook = 'onAssigned' | 'onRevoked';

export interface HookEvents {
  report(error: unknown, partition: number): void;
  /** `onAssigned` has thrown, or a hook has begun to count as hung. */
  failed(): void;
}

/** The partitions that hooks keep from being served. */
export interface HookTrouble {
  readonly onAssigned: readonly number[];
  readonly onRevoked: readonly number[];
  /** Those of `onAssigned`, and all others for which that hook has failed since it last succeeded for any. */
  readonly inARow: readonly number[];
  /** How long a hook was waited for, if one hangs; else 0. */
  readonly waitedMs: number;
}

interface HungCall {
  readonly name: HookName;
  readonly partition: number;
  abandon(): void;
}

/** The longest wait of `setTimeout`. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

/** Calls the application's hooks, and knows which of them have thrown or hang. */
export class Hooks {
  readonly #hooks: BalanceHooks;
  readonly #events: HookEvents;
  readonly #thrown = new Set<number>();
  /** The partitions whose latest `onAssigned` has thrown or timed out. */
  readonly #failing = new Set<number>();
  readonly #failedInARow = new Set<number>();
  readonly #hung = new Set<HungCall>();
  /** By partition, an abandoned `onAssigned` that no other has followed yet. */
  readonly #abandoned = new Map<number, Promise<boolean>>();
  /** By partition, the `onRevoked` that undoes such a call, while it runs. */
  readonly #undoing = new Map<number, Promise<unknown>>();
  #timeoutMs: number;

  constructor(hooks: BalanceHooks, timeoutMs: number, events: HookEvents) {
    this.#hooks = hooks;
    this.#timeoutMs = timeoutMs;
    this.#events = events;
  }

  /** Whether `onAssigned` has failed since it last succeeded for any partition. */
  get lastFailed(): boolean {
    return this.#failedInARow.size > 0;
  }

  /** Whether the partition's latest `onAssigned` has thrown or timed out. */
  isFailing(partition: number): boolean {
    return this.#failing.has(partition);
  }

  /** Resolves to whether the partition may be served. */
  async assigned(partition: number, epoch: bigint): Promise<boolean> {
    this.#abandoned.delete(partition);
    this.#failing.delete(partition);
    const undoing = this.#undoing.get(partition);
    this.#undoing.delete(partition);
    if (undoing && !(await this.#outwait('onRevoked', partition, undoing))) return false;

    const call = this.#call('onAssigned', partition, epoch);
    if (!(await this.#outwait('onAssigned', partition, call))) {
      this.#undoIfItSucceeds(partition, call);
      return false;
    }
    if (await call) {
      this.#failing.delete(partition);
      this.#failedInARow.clear();
      return true;
    }
    this.#thrown.add(partition);
    this.#failed('onAssigned', partition);
    return false;
  }

  revoking(partition: number): void {
    void this.#call('onRevoking', partition);
  }

  /** A throw is only reported, since it keeps nobody from serving the partition. */
  async revoked(partition: number): Promise<void> {
    await this.#outwait('onRevoked', partition, this.#call('onRevoked', partition));
  }

  /** The calls that hang now, and those that have thrown since this was last asked. */
  takeTrouble(): HookTrouble {
    const hung = (hook: AwaitedHook): number[] =>
      [...this.#hung].filter(({ name }) => name === hook).map(({ partition }) => partition);
    const onAssigned = [...this.#thrown, ...hung('onAssigned')];
    this.#thrown.clear();
    return {
      onAssigned,
      onRevoked: hung('onRevoked'),
      inARow: [...new Set([...onAssigned, ...this.#failedInARow])],
      waitedMs: this.#hung.size > 0 ? this.#timeoutMs : 0,
    };
  }

  /** Stops waiting for the calls of a hook that hang, so that their partitions can move on. */
  abandonHung(name: AwaitedHook, only?: readonly number[]): void {
    for (const call of this.#hung)
      if (call.name === name && (only?.includes(call.partition) ?? true)) call.abandon();
  }

  #failed(name: AwaitedHook, partition: number): void {
    if (name === 'onAssigned') {
      this.#failing.add(partition);
      this.#failedInARow.add(partition);
    }
    this.#events.failed();
  }

  /** Resolves to true once the call has settled, or to false if it hung and was abandoned. */
  async #outwait(name: AwaitedHook, partition: number, call: Promise<unknown>): Promise<boolean> {
    if (!this.#hooks[name]) return true;
    // The timeout may grow during the wait.
    for (let waitedMs = 0; waitedMs < this.#timeoutMs;) {
      const restMs = this.#timeoutMs - waitedMs;
      if (await settlesWithin(restMs, call)) return true;
      waitedMs += restMs;
    }
    const abandoned = deferred();
    const hung = { name, partition, abandon: abandoned.resolve };
    const fault = `${name} of partition ${partition} has not finished within ${this.#timeoutMs} ms`;
    this.#hung.add(hung);
    this.#events.report(
      new BusError('TIMEOUT', `${fault}; if it needs longer, raise balance.hookTimeoutMs`),
      partition,
    );
    this.#failed(name, partition);
    const settled = await Promise.race([call.then(() => true), abandoned.promise.then(() => false)]);
    this.#hung.delete(hung);
    return settled;
  }

  /** What a late `onAssigned` has set up is released again, unless the partition has come back meanwhile. */
  #undoIfItSucceeds(partition: number, call: Promise<boolean>): void {
    this.#abandoned.set(partition, call);
    void call.then((succeeded) => {
      if (this.#abandoned.get(partition) !== call) return;
      this.#abandoned.delete(partition);
      if (succeeded) this.#undoing.set(partition, this.#call('onRevoked', partition));
    });
  }

  /** Resolves to whether the hook succeeded. */
  async #call(name: HookName, partition: number, ...epoch: [bigint] | []): Promise<boolean> {
    const hook = this.#hooks[name] as ((partition: number, epoch?: bigint) => unknown) | undefined;
    const [startedAt, timeoutMs] = [performance.now(), this.#timeoutMs];
    try {
      await freshScope().runInAsyncScope(() => hook?.(partition, ...epoch));
    } catch (error) {
      this.#events.report(error, partition);
      return false;
    }
    const tookMs = performance.now() - startedAt;
    // It was slow, not hung, so later calls get more time. One that never ends earns none.
    if (tookMs > timeoutMs && name !== 'onRevoking') {
      const neededMs = Math.min(Math.ceil(2 * tookMs), 4 * timeoutMs, MAX_TIMEOUT_MS);
      this.#timeoutMs = Math.max(this.#timeoutMs, neededMs);
    }
    return true;
  }
}
