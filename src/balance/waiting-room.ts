import { Alarm } from '../async/alarm.js';
import type { BusError } from '../errors.js';
import type { PartitionWork } from './partition-work.js';

/** nats-server calls an election 4 to 9 s after its leader fell silent. The rest is for a tied vote. */
const MAX_WAIT_MS = 15_000;

/**
 * The partitions that go on taking requests after the lease has run out, in the hope that JetStream
 * is only electing a leader. No handler starts here: each partition has to be taken anew, under a new lease.
 */
export class WaitingRoom {
  readonly #waiting = new Map<number, { work: PartitionWork; reason: BusError }>();
  readonly #alarm = new Alarm(() => this.refuse());
  /** So long without news of a renewal is an outage, and so long with such news is none. */
  readonly #spanMs: number;
  #lastRenewalAt = -Infinity;
  #renewalsSince = 0;

  constructor(leaseMs: number) {
    this.#spanMs = leaseMs / 2;
  }

  get partitions(): number[] {
    return [...this.#waiting.keys()];
  }

  /** Whether JetStream works for the other members. Then they take over, and waiting would keep requests from them. */
  get othersGetThrough(): boolean {
    const now = performance.now();
    return now - this.#lastRenewalAt < this.#spanMs && now - this.#renewalsSince > this.#spanMs;
  }

  /** Another member has renewed its lease. */
  heardRenewal(): void {
    const now = performance.now();
    if (now - this.#lastRenewalAt >= this.#spanMs) this.#renewalsSince = now;
    this.#lastRenewalAt = now;
  }

  /** @param reason What its requests are told if they wait in vain. */
  add(partition: number, work: PartitionWork, reason: BusError): void {
    if (this.#waiting.size === 0) this.#alarm.set(performance.now() + MAX_WAIT_MS);
    this.#waiting.set(partition, { work, reason });
  }

  take(partition: number): PartitionWork | undefined {
    const work = this.#waiting.get(partition)?.work;
    this.#waiting.delete(partition);
    if (this.#waiting.size === 0) this.#alarm.clear();
    return work;
  }

  /** Refuses the requests of these partitions, and unsubscribes. */
  refuse(partitions: readonly number[] = this.partitions): void {
    for (const partition of partitions) {
      const entry = this.#waiting.get(partition);
      this.take(partition);
      entry?.work.cutOff(entry.reason);
      entry?.work.close();
    }
  }
}
