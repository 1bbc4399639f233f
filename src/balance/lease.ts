/** Monotonic, in milliseconds. */
export type Clock = () => number;

const RENEWALS_PER_LEASE = 5;
const MAX_MARGIN_MS = 500;

export function renewalInterval(leaseMs: number): number {
  return leaseMs / RENEWALS_PER_LEASE;
}

/** How long others wait after they learn of a renewal. The margin is for drifting clocks and late timers. */
export function takeoverDelay(leaseMs: number): number {
  return leaseMs + Math.min(leaseMs / 10, MAX_MARGIN_MS);
}

/** A lease as its holder counts it: `'pending'` until a write is confirmed, then `'held'`, then `'lost'` for good. */
export class Lease {
  readonly #leaseMs: number;
  readonly #now: Clock;
  #confirmed = false;
  #expiresAt: number;

  constructor(leaseMs: number, now: Clock) {
    this.#leaseMs = leaseMs;
    this.#now = now;
    this.#expiresAt = now() + leaseMs;
  }

  /** Reads the clock, so it is right even if the process has just woken and no timer has run. */
  get state(): 'pending' | 'held' | 'lost' {
    if (this.remainingMs <= 0) return 'lost';
    return this.#confirmed ? 'held' : 'pending';
  }

  get remainingMs(): number {
    return this.#expiresAt - this.#now();
  }

  /** Counts from when the write was sent: nobody can have learnt of it earlier. */
  confirm(sentAt: number): void {
    if (this.state === 'lost') return;
    this.#expiresAt = this.#confirmed
      ? Math.max(this.#expiresAt, sentAt + this.#leaseMs)
      : sentAt + this.#leaseMs;
    this.#confirmed = true;
  }

  end(): void {
    this.#expiresAt = -Infinity;
  }
}
