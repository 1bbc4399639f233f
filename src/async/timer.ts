/** `setTimeout` takes anything longer for 1 ms. */
const MAX_DELAY_MS = 2 ** 31 - 1;

/** One timer for a moment on the `performance.now()` clock, at any distance. It works in a web page too. */
export class Timer {
  readonly #ring: () => void;
  #handle: ReturnType<typeof setTimeout> | undefined;

  constructor(ring: () => void) {
    this.#ring = ring;
  }

  /** Replaces any earlier setting. `Infinity` never rings. */
  set(dueAt: number, now = performance.now()): void {
    this.clear();
    if (dueAt === Infinity) return;
    const delay = Math.min(Math.max(Math.round(dueAt - now), 1), MAX_DELAY_MS);
    const handle = setTimeout(() => {
      if (delay === MAX_DELAY_MS) this.set(dueAt);
      else this.elapsed(dueAt, () => this.#handle === handle && this.#ring());
    }, delay);
    this.#handle = handle;
  }

  clear(): void {
    clearTimeout(this.#handle);
    this.#handle = undefined;
  }

  /** @param ring Does nothing once the timer has been cleared or set anew. */
  protected elapsed(_dueAt: number, ring: () => void): void {
    ring();
  }
}

/** Resolves when `work` settles or at `dueAt`, whichever is first, and leaves no timer behind. */
export function settledBy(dueAt: number, work: Promise<unknown>, Kind = Timer): Promise<void> {
  return new Promise((resolve) => {
    const timer = new Kind(resolve);
    const done = (): void => {
      timer.clear();
      resolve();
    };
    timer.set(dueAt);
    work.then(done, done);
  });
}
