/**
 * Bounds how long each message of a queue has waited, which a Go request does not say. If the queue
 * held `n` messages at some moment, then all but the next `n` deliveries came to it after that moment.
 * Other consumers only make the bound more cautious.
 */
export class Arrivals {
  /** Deliveries past the count `after` came later than `at`. Both rise along the list. */
  #marks: { readonly after: number; readonly at: number }[] = [];
  #delivered = 0;
  #earliest: number;

  /** @param earliest The bound for messages that were there before the first `sample`. */
  constructor(earliest: number) {
    this.#earliest = earliest;
  }

  /** The queue held `depth` messages at `at`, and every delivery from before then has been counted. */
  sample(at: number, depth: number): void {
    const after = this.#delivered + depth;
    this.#marks = [...this.#marks.filter((mark) => mark.after < after), { after, at }];
  }

  /** Counts a delivery, and gives the earliest moment at which that message can have been published. */
  next(): number {
    for (let mark; (mark = this.#marks[0]) && mark.after <= this.#delivered; this.#marks.shift()) {
      this.#earliest = mark.at;
    }
    this.#delivered++;
    return this.#earliest;
  }
}
