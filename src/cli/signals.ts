import { exitCodeOf, Interruption } from './exit.js';

/** The first SIGINT or SIGTERM aborts `stop`, for an orderly end. The second ends the process. */
export function abortOnSignals(stop: AbortController): void {
  for (const signal of ['SIGINT', 'SIGTERM'] as const) {
    process.on(signal, () => {
      if (stop.signal.aborted) process.exit(exitCodeOf(new Interruption(signal)));
      stop.abort(new Interruption(signal));
    });
  }
}

/** Resolves once `signal` has aborted. A command that serves waits for this. */
export function whenAborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) resolve();
    else signal.addEventListener('abort', () => resolve(), { once: true });
  });
}

/** For work that cannot be cancelled: stops waiting for it, and rejects with the reason of the abort. */
export function unlessAborted<T>(signal: AbortSignal, work: Promise<T>): Promise<T> {
  return Promise.race([work, whenAborted(signal).then(() => Promise.reject<T>(signal.reason as Error))]);
}
