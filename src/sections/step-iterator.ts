import { NEXT_NOW, type EagerIterator } from '../async/next-now.js';

export type Step<T> = IteratorResult<T, undefined>;

interface Steps<T> {
  readonly next: () => Promise<Step<T>>;
  readonly nextNow: () => Step<T> | undefined;
  readonly leave: () => Promise<Step<T>>;
}

/** A channel's iterator. It is a class because V8 is slow to build an object literal with symbols as keys. */
export class StepIterator<T> implements AsyncIterableIterator<T>, EagerIterator<T> {
  readonly next: Steps<T>['next'];
  readonly return: Steps<T>['leave'];
  readonly #nextNow: Steps<T>['nextNow'];

  constructor({ next, nextNow, leave }: Steps<T>) {
    this.next = next;
    this.return = leave;
    this.#nextNow = nextNow;
  }

  [NEXT_NOW](): Step<T> | undefined {
    return this.#nextNow();
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}
