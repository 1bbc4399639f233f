import { setImmediate as nextTurn } from 'node:timers/promises';
import { READY } from '../async/promises.js';

const SENDS_PER_CLOCK_READ = 32;
const SLICE_MS = 4;

/** Makes a loop that awaits only settled promises give way to the event loop now and then. */
export class Pacer {
  #sends = 0;
  #sliceStart = 0;
  #pause: Promise<void> | undefined;

  next(): Promise<void> {
    if (++this.#sends % SENDS_PER_CLOCK_READ !== 0) return this.#pause ?? READY;
    const now = performance.now();
    this.#sliceStart ||= now;
    if (now - this.#sliceStart < SLICE_MS) return READY;
    return (this.#pause ??= nextTurn().then(() => {
      this.#pause = undefined;
      this.#sliceStart = performance.now();
    }));
  }
}
