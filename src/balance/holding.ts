import { waitUntil } from '../async/alarm.js';
import { deferred } from '../async/promises.js';
import { pace, timeIsLongUp } from '../async/scheduler.js';
import { BusError } from '../errors.js';
import type { Hooks } from './hooks.js';
import type { PartitionWork } from './partition-work.js';
import { settlesWithin } from './settles-within.js';

export interface HoldingTerms {
  readonly hooks: Hooks;
  readonly handoverMs: number;
  /** There is news for the table. */
  changed(): void;
  /** The partition's handlers may run from now on. */
  served(partition: number): void;
  /** A handler has ignored its abort, and stands in the way of the requests that were held for later. */
  stuck(partition: number): void;
}

/** Keeps an `onAssigned` that always fails from spinning. */
const FAILURE_PAUSE_MS = 1000;
/** What aborted handlers get to clean up in, when they have used up `handoverMs` already. */
const CLEAN_UP_MS = 1000;

/**
 * One stay of a partition with this instance, from subscribing to `onRevoked`. It gives way before
 * each hook, since hundreds may fall due at once and the lease has to be renewed meanwhile.
 */
export class Holding {
  /** Never rejects. */
  readonly ended: Promise<void>;
  /** `'held'` lasts from the write that takes it until its last handler has settled. */
  stage: 'subscribing' | 'ready' | 'held' | 'closing' = 'subscribing';
  /** It was cut off, and counts for nothing in the table any more. */
  lost = false;
  readonly #partition: number;
  readonly #work: PartitionWork;
  readonly #terms: HoldingTerms;
  readonly #taken = deferred();
  readonly #released = deferred();
  /** Somebody waits for the partition, so the time that its work may take is limited. */
  readonly #awaited = deferred();
  readonly #cutOff = deferred();
  #epoch = 0n;
  #started = false;
  #listening = true;
  /** Set by `suspend`, after which the work is no longer ours to end. Resolves once its handlers have settled. */
  #paused: Promise<void> | undefined;

  constructor(partition: number, work: PartitionWork, terms: HoldingTerms) {
    this.#partition = partition;
    this.#work = work;
    this.#terms = terms;
    this.ended = this.#run();
  }

  get busy(): boolean {
    return this.#work.busy;
  }

  /** Whether `onAssigned` is through and the partition is still ours. */
  get serving(): boolean {
    return this.#started && this.stage === 'held' && !this.lost;
  }

  take(epoch: bigint): void {
    if (this.stage !== 'ready') return;
    this.stage = 'held';
    this.#epoch = epoch;
    this.#taken.resolve();
  }

  resume(): void {
    if (this.serving) this.#work.resume();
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

  /** Like `lose`, but if the partition still takes requests, it goes on holding them. Then its work is returned. */
  suspend(reason: BusError): PartitionWork | undefined {
    if (this.stage === 'subscribing' || !this.#listening) return void this.lose(reason);
    this.lost = true;
    this.#cutOff.resolve();
    this.#paused = this.#work.pause(reason);
    return this.#work;
  }

  async #run(): Promise<void> {
    const { hooks } = this.#terms;
    await this.#unlessLost(this.#work.listening.catch((error: BusError) => this.lose(error)));
    this.stage = 'ready';
    this.#terms.changed();
    await this.#unlessLost(this.#taken.promise);
    if (timeIsLongUp()) await pace();
    const assigned = !this.lost && (await hooks.assigned(this.#partition, this.#epoch));
    if (assigned && !this.lost) await this.#serve();

    await this.#endWork(
      assigned ? 'moved to another instance before the answer was finished' : 'is not ready',
    );
    if (timeIsLongUp()) await pace();
    if (assigned) await hooks.revoked(this.#partition);
    else await waitUntil(performance.now() + FAILURE_PAUSE_MS, this.#unlessLost(this.#awaited.promise));
  }

  async #serve(): Promise<void> {
    this.#started = true;
    this.#terms.served(this.#partition);
    this.#work.start(this.#epoch);
    await this.#unlessLost(this.#released.promise);
    if (this.lost) return;
    this.#listening = false;
    await this.#unlessLost(this.#work.stopListening());
    if (timeIsLongUp()) await pace();
    if (this.lost) return;
    this.#terms.hooks.revoking(this.#partition);
    const finished = this.#unlessLost(this.#work.settled());
    await Promise.race([finished, this.#awaited.promise]);
    await waitUntil(performance.now() + this.#terms.handoverMs, finished);
  }

  async #endWork(why: string): Promise<void> {
    const { handoverMs } = this.#terms;
    this.#listening = false;
    if (this.#paused) {
      if (!(await settlesWithin(handoverMs, this.#paused))) this.#terms.stuck(this.#partition);
    } else {
      this.#work.cutOff(new BusError('CLOSED', `partition ${this.#partition} ${why}`));
      await settlesWithin(this.lost ? handoverMs : Math.min(handoverMs, CLEAN_UP_MS), this.#work.settled());
      this.#work.close();
    }
    this.stage = 'closing';
  }

  #unlessLost(work: Promise<void>): Promise<void> {
    return Promise.race([work, this.#cutOff.promise]);
  }
}
