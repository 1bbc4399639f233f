import { Fifo } from '../async/fifo.js';

/** Keeps sends in order while the one before them is still running. */
export class SendLine {
  readonly #budget: { bytes: number };
  readonly #steps = new Fifo<{ cost: number; run: () => void }>();
  #held = false;
  #draining = false;

  /** @param budget Counts the cost of the steps that wait. */
  constructor(budget: { bytes: number }) {
    this.#budget = budget;
  }

  /** Whether a new step would have to wait. */
  get busy(): boolean {
    return this.#held || this.#steps.length > 0;
  }

  add(cost: number, run: () => void): void {
    if (!this.busy) return run();
    this.#budget.bytes += cost;
    this.#steps.push({ cost, run });
  }

  hold(): void {
    this.#held = true;
  }

  /** Runs the waiting steps until one holds the line. A step that releases it does not deepen the stack. */
  release(): void {
    this.#held = false;
    if (this.#draining) return;
    this.#draining = true;
    while (!this.#held) {
      const step = this.#steps.shift();
      if (step === undefined) break;
      this.#budget.bytes -= step.cost;
      step.run();
    }
    this.#draining = false;
  }
}
