import { backoff } from '../async/backoff.js';
import type { Hooks, HookTrouble } from './hooks.js';
import type { Suspects } from './suspects.js';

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
  readonly #suspects: Suspects;
  #active = false;
  #endsAt = -Infinity;
  #timesInARow = 0;

  constructor(hooks: Hooks, suspects: Suspects) {
    this.#hooks = hooks;
    this.#suspects = suspects;
  }

  /** Whether the instance is to stay out, as of the last `review`. */
  get active(): boolean {
    return this.#active;
  }

  review(trouble: HookTrouble, { othersStay, serving }: Situation): void {
    const now = performance.now();
    // The last instance has nobody to leave its partitions to. It stays or comes back, and keeps trying.
    if (!othersStay) this.#endsAt = Math.min(this.#endsAt, now);
    this.#active = now < this.#endsAt;
    if (!othersStay) return;

    if (!this.#active && this.#isOwnFault(trouble, serving)) this.#begin(trouble, now);
    this.#hooks.abandonHung('onRevoked');
    if (this.#active) this.#hooks.abandonHung('onAssigned');
  }

  /** One bad partition must not drive out one working instance after another. */
  #isOwnFault({ onAssigned, onRevoked, inARow }: HookTrouble, serving: boolean): boolean {
    if (onRevoked.some((partition) => !this.#suspects.has('onRevoked', partition))) return true;
    if (onAssigned.length === 0) return false;
    const onlyHere = inARow.filter((partition) => !this.#suspects.has('onAssigned', partition));
    return serving ? onlyHere.length > 1 : onlyHere.length > 0 || inARow.length > 1;
  }

  #begin({ waitedMs }: HookTrouble, now: number): void {
    const hadRecovered = now - this.#endsAt > LONGEST_ABSENCE_MS + waitedMs;
    this.#timesInARow = hadRecovered ? 1 : this.#timesInARow + 1;
    // Each return of an instance that hangs costs its partitions that wait again, so it stays out for longer.
    const firstMs = Math.max(FIRST_ABSENCE_MS, 2 * waitedMs);
    const ms = Math.round(backoff(this.#timesInARow, { firstMs, maxMs: LONGEST_ABSENCE_MS }));
    this.#active = true;
    this.#endsAt = now + ms;
  }
}
