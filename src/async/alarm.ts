import { nextTurn } from './turns.js';

/** `setTimeout` takes anything longer for 1 ms. */
const MAX_DELAY_MS = 2 ** 31 - 1;

/**
 * One timer for a moment on the `performance.now()` clock: never early, at any distance. It rings
 * only once the sockets have been read, so an answer that came while the process was busy is in time.
 */
export class Alarm {
  readonly #ring: () => void;
  #timer: NodeJS.Timeout | undefined;

  constructor(ring: () => void) {
    this.#ring = ring;
  }

  /** Replaces any earlier setting. `Infinity` never rings. */
  set(dueAt: number, now = performance.now()): void {
    this.clear();
    if (dueAt === Infinity) return;
    const delay = Math.min(Math.max(Math.round(dueAt - now), 1), MAX_DELAY_MS);
    const timer = setTimeout(() => {
      if (performance.now() < dueAt) this.set(dueAt);
      else nextTurn(() => this.#timer === timer && this.#ring());
    }, delay);
    this.#timer = timer;
  }

  clear(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}

/** Resolves when `work` settles or at `dueAt`, whichever is first, and leaves no timer behind. */
export function waitUntil(dueAt: number, work: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const alarm = new Alarm(resolve);
    const done = (): void => {
      alarm.clear();
      resolve();
    };
    alarm.set(dueAt);
    work.then(done, done);
  });
}
