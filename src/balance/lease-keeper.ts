import { toBusError, type BusError } from '../errors.js';
import type { Bucket } from './bucket.js';
import { isPassing } from './jetstream.js';
import { Lease, renewalInterval } from './lease.js';
import { Loop } from './loop.js';
import { decodeLease, encodeLease, type Member } from './records.js';

export interface LeaseEvents {
  renewed(revision: number, first: boolean): void;
  failed(error: unknown): void;
  /**
   * Comes once at most, and not after `stop`.
   * @param unanswered Nothing went wrong, except that JetStream did not answer.
   */
  lost(why: string, unanswered: boolean): void;
}

/** Takes a member's lease and renews it: one write for all its partitions. It owns two timers until it is lost or stopped. */
export class LeaseKeeper {
  readonly #bucket: Bucket;
  readonly #key: string;
  readonly #member: Member;
  readonly #events: LeaseEvents;
  readonly #lease: Lease;
  readonly #loop = new Loop(() => this.#step());
  /** Not an `Alarm`: after a pause, handlers should be aborted before the sockets are read. */
  #expiry: NodeJS.Timeout | undefined;
  /** Unknown at first, and after any write that was not confirmed. */
  #revision: number | undefined;
  /** Why the last renewal failed, if it did. */
  #failure: BusError | undefined;
  #stopped = false;

  constructor(bucket: Bucket, key: string, member: Member, events: LeaseEvents) {
    this.#bucket = bucket;
    this.#key = key;
    this.#member = member;
    this.#events = events;
    this.#lease = new Lease(member.leaseMs, () => performance.now());
    this.#watchExpiry();
    this.#loop.wake();
  }

  /** Whether the lease is held at this moment. If it has run out, `lost` is called first. */
  check(): boolean {
    const { state } = this.#lease;
    if (state === 'lost') {
      const failure = this.#failure;
      const why = `it was not renewed within ${this.#member.leaseMs} ms`;
      if (failure) this.#lose(`${why} (${failure.message})`, isPassing(failure));
      else this.#lose(why);
    }
    return state === 'held';
  }

  /** Whether renewals fail and so little of the lease is left, that a handler started now might be cut off. */
  get endsSoon(): boolean {
    return this.#failure !== undefined && this.#lease.remainingMs < renewalInterval(this.#member.leaseMs);
  }

  stop(): void {
    this.#stopped = true;
    this.#lease.end();
    this.#loop.stop();
    clearTimeout(this.#expiry);
  }

  async #step(): Promise<number> {
    const dueAt = performance.now() + renewalInterval(this.#member.leaseMs);
    try {
      return (await this.#renew()) ? dueAt : 0;
    } catch (error) {
      this.#failure = toBusError(error, 'CLOSED');
      if (!this.#stopped) this.#events.failed(error);
      return dueAt;
    }
  }

  async #renew(): Promise<boolean> {
    const expected = this.#revision ?? (await this.#findRevision());
    const first = !this.check();
    if (this.#stopped) return false;
    this.#revision = undefined;
    const sentAt = performance.now();
    const record = encodeLease({ id: this.#member.id, ended: false });
    this.#revision = await this.#bucket.replace(this.#key, expected, record);
    if (this.#revision === undefined) return false;
    this.#failure = undefined;
    this.#lease.confirm(sentAt);
    if (this.check()) this.#events.renewed(this.#revision, first);
    return true;
  }

  /** A write that timed out may have landed. Finding it extends nothing: only a confirmed write does. */
  async #findRevision(): Promise<number> {
    const { value, revision } = await this.#bucket.read(this.#key);
    const record = value === '' ? undefined : decodeLease(value);
    const ended = record?.id === this.#member.id ? record.ended : record !== undefined && this.check();
    if (ended) this.#lose('another instance has ended it');
    return revision;
  }

  #watchExpiry(): void {
    this.#expiry = setTimeout(() => {
      this.check();
      if (!this.#stopped) this.#watchExpiry();
    }, this.#lease.remainingMs);
  }

  #lose(why: string, unanswered = false): void {
    if (this.#stopped) return;
    this.stop();
    this.#events.lost(why, unanswered);
  }
}
