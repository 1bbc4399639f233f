import { deferred, type Deferred } from '../../async/promises.js';

/** What a writer waits for while its client is behind. */
export class Room {
  readonly #signal: AbortSignal;
  readonly #onAbort = (): void => this.#wanted?.reject(this.#signal.reason);
  #wanted: Deferred | undefined;

  constructor(signal: AbortSignal) {
    this.#signal = signal;
  }

  /** Resolves at the next `free`, and rejects if the signal aborts first. */
  wait(): Promise<void> {
    if (this.#wanted) return this.#wanted.promise;
    this.#wanted = deferred();
    if (this.#signal.aborted) this.#onAbort();
    else this.#signal.addEventListener('abort', this.#onAbort);
    return this.#wanted.promise;
  }

  free(): void {
    if (!this.#wanted) return;
    this.#signal.removeEventListener('abort', this.#onAbort);
    this.#wanted.resolve();
    this.#wanted = undefined;
  }
}
