// Where `ibus-nats/otel` plugs in, for all the balanced services of a process.
import type { Member, Table } from './records.js';

export interface LeaseObserver {
  /** How many partitions an instance holds. It comes with every change, and about once a second besides. */
  holds(instance: object, queue: string, count: number): void;
  /** An instance begins to serve a partition, which had no holder for `unheldMs`. Unknown for its first holder. */
  took(queue: string, unheldMs: number | undefined): void;
  leaseLost(queue: string): void;
  hookFailed(queue: string): void;
}

/** Empty while telemetry is off. */
export const leaseTelemetry: { observer?: LeaseObserver | undefined } = {};

/** Tells the observer what happens to one instance. */
export class LeaseMeter {
  readonly #queue: string;
  /** By partition, when it lost the holder that it last had. */
  readonly #unheldSince = new Map<number, number>();
  #members: readonly Member[] = [];

  constructor(queue: string) {
    this.#queue = queue;
  }

  /** @param lastSeenAt When a member was last known to have its lease, on the `performance.now()` clock. */
  follow({ members }: Table, lastSeenAt: (id: string) => number | undefined): void {
    const now = performance.now();
    for (const { id, holds, leaving } of this.#members) {
      const row = members.find((member) => member.id === id);
      const kept = new Set(row?.holds);
      const since = row || leaving ? now : (lastSeenAt(id) ?? now);
      for (const partition of holds) if (!kept.has(partition)) this.#unheldSince.set(partition, since);
    }
    this.#members = members;
  }

  holds(count: number): void {
    leaseTelemetry.observer?.holds(this, this.#queue, count);
  }

  served(partition: number): void {
    const since = this.#unheldSince.get(partition);
    this.#unheldSince.delete(partition);
    leaseTelemetry.observer?.took(this.#queue, since === undefined ? undefined : performance.now() - since);
  }

  leaseLost(): void {
    leaseTelemetry.observer?.leaseLost(this.#queue);
  }

  hookFailed(): void {
    leaseTelemetry.observer?.hookFailed(this.#queue);
  }
}
