import type { ServedCall } from './served-call.js';

/** Ends resumable streams as soon as their instance or partition is leaving: their callers go on elsewhere. */
export class HandOver {
  readonly #streams = new Set<ServedCall>();
  readonly #leaving = new Set<number>();
  #stopping = false;

  add(call: ServedCall): void {
    this.#streams.add(call);
    this.#endIfLeaving(call);
  }

  delete(call: ServedCall): void {
    this.#streams.delete(call);
  }

  stopping(): void {
    this.#stopping = true;
    for (const call of this.#streams) this.#endIfLeaving(call);
  }

  leaving(partition: number): void {
    this.#leaving.add(partition);
    for (const call of this.#streams) this.#endIfLeaving(call);
  }

  left(partition: number): void {
    this.#leaving.delete(partition);
  }

  #endIfLeaving({ core, sender }: ServedCall): void {
    if (this.#stopping || this.#leaving.has(core.partition))
      sender.abort('the stream was handed over, since this instance is leaving');
  }
}
