import { Alarm } from '../async/alarm.js';
import { READY } from '../async/promises.js';

/** Runs an asynchronous step again and again, never two at once. */
export class Loop {
  /** Resolves once the step under way, if any, is over. */
  lastStep = READY;
  readonly #step: () => Promise<number>;
  readonly #alarm = new Alarm(() => this.wake());
  #state: 'resting' | 'running' | 'woken' | 'stopped' = 'resting';

  /** @param step Resolves to when it is due again, on the `performance.now()` clock. Must not reject. */
  constructor(step: () => Promise<number>) {
    this.#step = step;
  }

  /** Runs the step now, or right after the one under way. */
  wake(): void {
    if (this.#state === 'running') this.#state = 'woken';
    if (this.#state !== 'resting') return;
    this.#state = 'running';
    this.#alarm.clear();
    this.lastStep = this.#step().then((dueAt) => this.#rest(dueAt));
  }

  stop(): void {
    this.#state = 'stopped';
    this.#alarm.clear();
  }

  #rest(dueAt: number): void {
    if (this.#state === 'stopped') return;
    const again = this.#state === 'woken' || dueAt <= performance.now();
    this.#state = 'resting';
    if (again) this.wake();
    else this.#alarm.set(dueAt);
  }
}
