import { Observable, type Subscriber } from 'rxjs';
import { Fifo } from '../../async/fifo.js';
import { ignore } from '../../async/promises.js';
import type { Stream } from '../../sections/section.js';

type Read<Item> = (reader: Reader<Item>) => Promise<void>;

/** A stream that runs `read` anew for each subscriber and each loop. */
export function coldStream<Item>(read: Read<Item>): Stream<Item> {
  const stream = new Observable<Item>((subscriber) => new Subscription(read, subscriber)) as Stream<Item>;
  // Not a literal in the assignment, for the reason given in `Channel`.
  const iterate = (): AsyncIterator<Item> => new Loop(read).iterator;
  stream[Symbol.asyncIterator] = iterate;
  return stream;
}

/** The consumer of one reading of a stream. */
export abstract class Reader<Item> {
  /** As `signal.aborted`, which is slow to ask for each item. */
  aborted = false;
  readonly #controller = new AbortController();

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  abort(reason?: unknown): void {
    this.aborted = true;
    this.#controller.abort(reason);
  }

  /** Nothing if the consumer wants an item now; else a promise for when it does, or aborts. */
  abstract notReady(): Promise<void> | undefined;

  /** Only when it is ready, so that an item is never in a buffer but either delivered or not. */
  abstract deliver(item: Item): void;
}

class Subscription<Item> extends Reader<Item> {
  readonly #subscriber: Subscriber<Item>;
  #ended = false;

  constructor(read: Read<Item>, subscriber: Subscriber<Item>) {
    super();
    this.#subscriber = subscriber;
    read(this)
      .finally(() => (this.#ended = true))
      .then(
        () => subscriber.complete(),
        (error: unknown) => subscriber.error(error),
      );
  }

  notReady(): undefined {}

  deliver(item: Item): void {
    this.#subscriber.next(item);
  }

  unsubscribe(): void {
    if (!this.#ended) this.abort();
  }
}

type Step<Item> = IteratorResult<Item, undefined>;

const DONE = Object.freeze({ done: true, value: undefined });

/** Not a generator, which would cost more per item and hold `return` back while the stream is quiet. */
class Loop<Item> extends Reader<Item> {
  readonly iterator: AsyncIterableIterator<Item> = {
    next: () => new Promise(this.#ask),
    return: () => this.#leave(),
    [Symbol.asyncIterator]: () => this.iterator,
  };
  readonly #read: Read<Item>;
  readonly #waiters = new Fifo<(step: Step<Item> | Promise<never>) => void>();
  #running: Promise<void> | undefined;
  #wake: (() => void) | undefined;
  #ended = false;
  #failure: { error: unknown } | undefined;

  constructor(read: Read<Item>) {
    super();
    this.#read = read;
  }

  notReady(): Promise<void> | undefined {
    return this.#waiters.length > 0 || this.aborted ? undefined : new Promise((wake) => (this.#wake = wake));
  }

  deliver(value: Item): void {
    this.#waiters.shift()?.({ done: false, value });
  }

  override abort(reason?: unknown): void {
    super.abort(reason);
    this.#wakeReading();
  }

  readonly #ask = (waiter: (step: Step<Item> | Promise<never>) => void): void => {
    this.#waiters.push(waiter);
    if (this.#ended) return this.#end();
    this.#running ??= this.#read(this)
      .then(ignore, (error: unknown) => this.#ended || (this.#failure = { error }))
      .then(() => this.#end());
    this.#wakeReading();
  };

  /** Resolves once the call has ended and its middleware has unwound. */
  async #leave(): Promise<Step<Item>> {
    if (!this.#ended) this.abort();
    this.#failure = undefined;
    this.#end();
    await this.#running;
    return DONE;
  }

  #wakeReading(): void {
    this.#wake?.();
    this.#wake = undefined;
  }

  #end(): void {
    this.#ended = true;
    for (let waiter = this.#waiters.shift(); waiter; waiter = this.#waiters.shift()) {
      waiter(this.#failure ? Promise.reject(this.#failure.error) : DONE);
      this.#failure = undefined;
    }
  }
}
