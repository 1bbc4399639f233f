import { backoff } from '../async/backoff.js';
import type { Hooks, HookTrouble } from './hooks.js';
import type { Notices } from './notices.js';
import { formatRanges, parseRanges } from './ranges.js';

const FIRST_ABSENCE_MS = 2000;
const LONGEST_ABSENCE_MS = 300_000;

export interface Situation {
  /** Whether another member could take over. */
  readonly othersStay: boolean;
  /** Whether this instance serves any partition. */
  readonly serving: boolean;
}

/** Decides when an instance whose hooks fail leaves its partitions to the others, and for how long. */
export class Absence {
  readonly #hooks: Hooks;
  readonly #notices: Notices;
  readonly #partitionCount: number;
  /** By partition, until when another instance stays out because of it. */
  readonly #othersOutUntil = new Map<number, number>();
  #active = false;
  #endsAt = -Infinity;
  #timesInARow = 0;

  constructor(hooks: Hooks, notices: Notices, partitionCount: number) {
    this.#hooks = hooks;
    this.#notices = notices;
    this.#partitionCount = partitionCount;
  }

  /** Whether the instance is to stay out, as of the last `review`. */
  get active(): boolean {
    return this.#active;
  }

  /** Another instance has begun to stay out. */
  heard({ partitions, ms }: { partitions: string; ms: number }): void {
    const until = performance.now() + Math.min(ms, LONGEST_ABSENCE_MS);
    for (const partition of parseRanges(partitions, this.#partitionCount) ?? [])
      this.#othersOutUntil.set(partition, until);
  }

  review({ othersStay, serving }: Situation): void {
    const now = performance.now();
    const trouble = this.#hooks.takeTrouble();
    // The last instance has nobody to leave its partitions to. It stays or comes back, and keeps trying.
    if (!othersStay) this.#endsAt = Math.min(this.#endsAt, now);
    this.#active = now < this.#endsAt;
    if (!othersStay) return;

    // A partition that fails everywhere must not drive out one working instance after another.
    const isOwnFault = (partition: number): boolean =>
      !serving || now >= (this.#othersOutUntil.get(partition) ?? 0);
    if (!this.#active && trouble.partitions.some(isOwnFault)) this.#begin(trouble, now);
    this.#hooks.abandonHung('onRevoked');
    if (this.#active) this.#hooks.abandonHung('onAssigned');
  }

  #begin({ partitions, waitedMs }: HookTrouble, now: number): void {
    const hadRecovered = now - this.#endsAt > LONGEST_ABSENCE_MS + waitedMs;
    this.#timesInARow = hadRecovered ? 1 : this.#timesInARow + 1;
    // Each return of an instance that hangs costs its partitions that wait again, so it stays out for longer.
    const firstMs = Math.max(FIRST_ABSENCE_MS, 2 * waitedMs);
    const ms = Math.round(backoff(this.#timesInARow, { firstMs, maxMs: LONGEST_ABSENCE_MS }));
    this.#active = true;
    this.#endsAt = now + ms;
    this.#notices.tell({ kind: 'absent', partitions: formatRanges(partitions), ms });
  }
}
