import { invalid, show } from '../../errors.js';
import type { Retry } from '../../transport/call-options.js';

const FIRST_DELAY_MS = 50;
const MAX_DELAY_MS = 600;

const MAX_TOKENS = 50;
const TOKENS_PER_MS = 5 / 1000;
/** A retry that succeeds pays for more than itself, so that a crowd of waiting calls gets through quickly. */
const EARNINGS = { retried: 2, first: 0.1 };

export function checkRetry(retry: unknown): Retry {
  if (retry === false || retry === 'safe' || retry === 'idempotent') return retry;
  throw invalid(`retry must be false, 'safe' or 'idempotent', not ${show(retry)}`);
}

/** The wait after so many failures, with jitter. */
export function backoff(failures: number): number {
  return Math.min(FIRST_DELAY_MS * 2 ** (failures - 1), MAX_DELAY_MS) * (0.5 + Math.random() / 2);
}

/**
 * Stops a retry storm. Each retry costs a token of its subject, and tokens come from successes and,
 * slowly, from time. A call that gets none waits for its next round.
 */
export class RetryBudget {
  readonly #buckets = new Map<string, { tokens: number; at: number }>();

  spend(subject: string, now: number): boolean {
    const bucket = this.#buckets.get(subject) ?? { tokens: MAX_TOKENS, at: now };
    const tokens = Math.min(MAX_TOKENS, bucket.tokens + (now - bucket.at) * TOKENS_PER_MS);
    if (tokens < 1) return false;
    this.#buckets.set(subject, { tokens: tokens - 1, at: now });
    return true;
  }

  earn(subject: string, retried: boolean): void {
    const bucket = this.#buckets.size === 0 ? undefined : this.#buckets.get(subject);
    if (bucket && (bucket.tokens += retried ? EARNINGS.retried : EARNINGS.first) >= MAX_TOKENS)
      this.#buckets.delete(subject);
  }
}
