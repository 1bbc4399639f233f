import { setImmediate as nextTurn } from 'node:timers/promises';
import { READY } from '../async/promises.js';

const SLICE_MS = 4;
const MAX_SENDS_PER_CLOCK_READ = 32;
/** The clock is read less often only while sends come quicker than this. */
const QUICK_SEND_MS = 0.05;

/** Makes a loop that awaits only settled promises give way to the event loop now and then. */
export class Pacer {
  #stride = 1;
  #sendsLeft = 1;
  #lastRead = 0;
  #sliceStart = 0;
  #pause: Promise<void> | undefined;

  next(): Promise<void> {
    if (--this.#sendsLeft > 0) return this.#pause ?? READY;
    const now = performance.now();
    const quick = now - this.#lastRead < this.#stride * QUICK_SEND_MS;
    this.#sendsLeft = this.#stride = quick ? Math.min(this.#stride * 2, MAX_SENDS_PER_CLOCK_READ) : 1;
    this.#lastRead = now;
    this.#sliceStart ||= now;
    if (now - this.#sliceStart < SLICE_MS) return READY;
    return (this.#pause ??= nextTurn().then(() => {
      this.#pause = undefined;
      this.#sliceStart = this.#lastRead = performance.now();
    }));
  }
}
