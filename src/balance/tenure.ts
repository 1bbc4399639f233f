import { waitUntil } from '../async/alarm.js';
import { deferred } from '../async/promises.js';
import { pace, timeIsLongUp } from '../async/scheduler.js';
import { freshScope } from '../async/scope.js';
import { BusError } from '../errors.js';
import type { BalanceHooks } from './options.js';

/** The requests of one partition, as a balancer steers them. They are held until `start`. */
export interface PartitionWork {
  /** Resolves once the server has the subscription, or rejects with its refusal. */
  readonly listening: Promise<void>;
  readonly busy: boolean;
  start(epoch: bigint): void;
  /** Resolves once no more requests can come. */
  stopListening(): Promise<void>;
  /** Refuses what has not started or is still to come, and aborts the rest. */
  cutOff(reason: BusError): void;
  /** Resolves once every answer has ended and every handler has settled. */
  settled(): Promise<void>;
  close(): void;
}

export interface TenureTerms {
  readonly hooks: BalanceHooks;
  readonly handoverMs: number;
  /** There is news for the table. */
  changed(): void;
  report(error: unknown, partition: number): void;
}

/** Keeps an `onAssigned` that always fails from spinning. */
const FAILURE_PAUSE_MS = 1000;

/**
 * One stay of a partition with this instance, from subscribing to `onRevoked`. It gives way before
 * each hook, since hundreds may fall due at once and the lease has to be renewed meanwhile.
 */
export class Tenure {
  /** Never rejects. */
  readonly ended: Promise<void>;
  /** `'held'` lasts from the write that takes it until its last handler has settled. */
  stage: 'subscribing' | 'ready' | 'held' | 'closing' = 'subscribing';
  /** It was cut off, and counts for nothing in the table any more. */
  lost = false;
  readonly #partition: number;
  readonly #work: PartitionWork;
  readonly #terms: TenureTerms;
  readonly #taken = deferred();
  readonly #released = deferred();
  /** Somebody waits for the partition, so the time that its work may take is limited. */
  readonly #awaited = deferred();
  readonly #cutOff = deferred();
  #epoch = 0n;

  constructor(partition: number, work: PartitionWork, terms: TenureTerms) {
    this.#partition = partition;
    this.#work = work;
    this.#terms = terms;
    this.ended = this.#run();
  }

  get busy(): boolean {
    return this.#work.busy;
  }

  take(epoch: bigint): void {
    if (this.stage !== 'ready') return;
    this.stage = 'held';
    this.#epoch = epoch;
    this.#taken.resolve();
  }

  release(awaited: boolean): void {
    this.#released.resolve();
    if (awaited) this.#awaited.resolve();
  }

  lose(reason: BusError): void {
    this.lost = true;
    this.#cutOff.resolve();
    this.#work.cutOff(reason);
  }

  async #run(): Promise<void> {
    await this.#unlessLost(this.#work.listening.catch((error: BusError) => this.lose(error)));
    this.stage = 'ready';
    this.#terms.changed();
    await this.#unlessLost(this.#taken.promise);
    if (timeIsLongUp()) await pace();
    const assigned = !this.lost && (await this.#call('onAssigned', this.#epoch));
    if (assigned && !this.lost) await this.#serve();

    const late = `partition ${this.#partition} moved to another instance before the answer was finished`;
    this.#work.cutOff(new BusError('CLOSED', assigned ? late : `partition ${this.#partition} is not ready`));
    await this.#awaitAborted();
    this.stage = 'closing';
    this.#work.close();
    if (timeIsLongUp()) await pace();
    if (assigned) await this.#call('onRevoked');
    else await waitUntil(performance.now() + FAILURE_PAUSE_MS, this.#cutOff.promise);
  }

  async #serve(): Promise<void> {
    this.#work.start(this.#epoch);
    await this.#unlessLost(this.#released.promise);
    await this.#unlessLost(this.#work.stopListening());
    if (timeIsLongUp()) await pace();
    if (this.lost) return;
    void this.#call('onRevoking');
    const finished = this.#unlessLost(this.#work.settled());
    await Promise.race([finished, this.#awaited.promise]);
    await waitUntil(performance.now() + this.#terms.handoverMs, finished);
  }

  /** A handler that ignores its signal must not keep the process alive once the bus has closed. */
  async #awaitAborted(): Promise<void> {
    const overdue = deferred();
    const timer = setTimeout(overdue.resolve, this.#terms.handoverMs).unref();
    await Promise.race([this.#work.settled(), overdue.promise]);
    clearTimeout(timer);
  }

  #unlessLost(work: Promise<void>): Promise<void> {
    return Promise.race([work, this.#cutOff.promise]);
  }

  /** Resolves to whether the hook succeeded. */
  async #call(name: keyof BalanceHooks, ...epoch: [bigint] | []): Promise<boolean> {
    const hook = this.#terms.hooks[name] as ((partition: number, epoch?: bigint) => unknown) | undefined;
    try {
      await freshScope().runInAsyncScope(() => hook?.(this.#partition, ...epoch));
      return true;
    } catch (error) {
      this.#terms.report(error, this.#partition);
      return false;
    }
  }
}
