// Timers that work in a web page too.
import { ignore } from '../async/promises.js';

/** `setTimeout` takes anything longer for 1 ms. */
const MAX_DELAY_MS = 2 ** 31 - 1;

/** Calls `ring` after `ms`, which may be `Infinity`. Returns the function that calls it off. */
export function after(ms: number, ring: () => void): () => void {
  if (ms > MAX_DELAY_MS) return ignore;
  const timer = setTimeout(ring, ms);
  return () => clearTimeout(timer);
}

/** Resolves after `ms`, or as soon as `signal` aborts. */
export function sleep(ms: number, signal: AbortSignal | undefined): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const wake = (): void => {
      stopTimer();
      signal?.removeEventListener('abort', wake);
      resolve();
    };
    const stopTimer = after(ms, wake);
    signal?.addEventListener('abort', wake);
  });
}

/** Failures in a row after which to give up. With their pauses they take about 14 s. */
export const MAX_FAILURES = 24;

/** The pause after this many failures in a row. Jitter keeps the callers of one dead service apart. */
export function backOff(failures: number): number {
  return Math.min(12.5 * 2 ** failures, 1000) * (0.5 + Math.random() / 2);
}
