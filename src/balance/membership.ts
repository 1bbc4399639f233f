import { uniqueToken } from '../transport/subjects.js';
import type { Bucket } from './bucket.js';
import { LeaseKeeper, type LeaseEvents } from './lease-keeper.js';
import { leaseKey, type Member } from './records.js';

/** Who an instance is in the table. Each lease has an id of its own, so a lost one can never come back. */
export class Membership {
  id = uniqueToken();
  /** When it last gave up an id, on the `performance.now()` clock. */
  endedAt = 0;
  readonly #bucket: Bucket;
  readonly #queue: string;
  readonly #events: LeaseEvents;
  readonly #formerIds = new Set<string>();
  #keeper: LeaseKeeper | undefined;

  constructor(bucket: Bucket, queue: string, events: LeaseEvents) {
    this.#bucket = bucket;
    this.#queue = queue;
    this.#events = events;
  }

  /** Whether it has seen its row in the table, and keeps a lease for it or asks for one. */
  get joined(): boolean {
    return this.#keeper !== undefined;
  }

  /** Whether renewals fail and the lease is about to run out. */
  get endsSoon(): boolean {
    return this.#keeper?.endsSoon ?? false;
  }

  /** Whether the lease is held at this moment. If it has run out, the event `lost` comes first. */
  checkLease(): boolean {
    return this.#keeper?.check() ?? false;
  }

  /** Whether a row is left over from an earlier lease of ours, and so may be removed at once. */
  isFormer(id: string): boolean {
    return this.#formerIds.has(id);
  }

  join(own: Member): void {
    this.#keeper = new LeaseKeeper(this.#bucket, leaseKey(this.#queue, own.slot), own, this.#events);
  }

  end(): void {
    if (this.#keeper) this.endedAt = performance.now();
    this.#keeper?.stop();
    this.#keeper = undefined;
    this.#formerIds.add(this.id);
    this.id = uniqueToken();
  }
}
