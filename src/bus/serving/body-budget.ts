/** Lets large bodies be received, in order, as long as together they fit a limit. */
export class BodyBudget {
  #free: number;
  readonly #waiting = new Map<object, { bytes: number; start: () => void }>();
  readonly #held = new Map<object, number>();

  constructor(limit: number) {
    this.#free = limit;
  }

  /** Resolves once there is room, or on `free`. `bytes` is within the limit. */
  reserve(owner: object, bytes: number): Promise<void> {
    return new Promise((start) => {
      this.#waiting.set(owner, { bytes, start });
      this.#admit();
    });
  }

  /** Gives up the owner's room, or its place in line. */
  free(owner: object): void {
    this.#free += this.#held.get(owner) ?? 0;
    this.#held.delete(owner);
    this.#waiting.get(owner)?.start();
    this.#waiting.delete(owner);
    this.#admit();
  }

  #admit(): void {
    for (const [owner, { bytes, start }] of this.#waiting) {
      if (bytes > this.#free) return;
      this.#waiting.delete(owner);
      this.#held.set(owner, bytes);
      this.#free -= bytes;
      start();
    }
  }
}
