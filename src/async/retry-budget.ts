const MAX_TOKENS = 50;
const TOKENS_PER_MS = 5 / 1000;
/** A retry that succeeds pays for more than itself, so that a crowd of waiting calls gets through quickly. */
const EARNINGS = { retried: 2, first: 0.1 };

/** How long a call is retried if no timeout says, from its first failure. */
export const RETRY_LIMIT_MS = 30_000;

/**
 * Stops a retry storm. Each retry costs a token of its subject, and tokens come from successes and,
 * slowly, from time. A call that gets none waits for its next round.
 */
export class RetryBudget {
  readonly #buckets = new Map<string, { tokens: number; at: number }>();

  /** Whether no subject has had a failure lately, so that there is nothing to earn. */
  get isFull(): boolean {
    return this.#buckets.size === 0;
  }

  spend(subject: string, now: number): boolean {
    const bucket = this.#buckets.get(subject) ?? { tokens: MAX_TOKENS, at: now };
    const tokens = Math.min(MAX_TOKENS, bucket.tokens + (now - bucket.at) * TOKENS_PER_MS);
    if (tokens < 1) return false;
    this.#buckets.set(subject, { tokens: tokens - 1, at: now });
    return true;
  }

  earn(subject: string, retried: boolean): void {
    const bucket = this.isFull ? undefined : this.#buckets.get(subject);
    if (bucket && (bucket.tokens += retried ? EARNINGS.retried : EARNINGS.first) >= MAX_TOKENS)
      this.#buckets.delete(subject);
  }
}
