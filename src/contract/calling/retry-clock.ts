import { backoff } from '../../async/backoff.js';

/** An attempt that was served for less than this may be part of a tight loop, so the next one backs off. */
const SOUND_MS = 1000;

/** How long a call goes on trying without being served. It is one clock: attempts are counted only to back off. */
export class RetryClock {
  /** The last attempt starts at this time. */
  lastTryAt = Infinity;
  readonly #limitMs: number;
  #failures = 0;

  constructor(limitMs: number) {
    this.#limitMs = limitMs;
  }

  /** Whether the next attempt only moves a sound stream, and so is no burden on a failing service. */
  get isFresh(): boolean {
    return this.#failures === 0;
  }

  /** An instance was serving the stream until it broke, items or not. */
  served(startedAt: number, progressed: boolean): void {
    const now = performance.now();
    this.#failures = progressed || now - startedAt >= SOUND_MS ? 0 : this.#failures + 1;
    this.lastTryAt = now + this.#limitMs;
  }

  failed(unservedSince: number): void {
    this.#failures++;
    this.lastTryAt = Math.min(this.lastTryAt, unservedSince + this.#limitMs);
  }

  nextTryAt(now: number): number {
    return this.isFresh ? now : Math.min(now + backoff(this.#failures), this.lastTryAt);
  }

  /** There was no budget for the try that was due. */
  putOff(): void {
    this.#failures++;
  }
}
