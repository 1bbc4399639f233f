import { Observable } from 'rxjs';
import { Fifo } from '../../async/fifo.js';
import { ignore } from '../../async/promises.js';
import type { Stream } from '../../sections/section.js';

/** The consumer of one reading of a stream. */
export interface Reader<Item> {
  /** Aborts when the consumer leaves. */
  readonly signal: AbortSignal;
  abort(reason?: unknown): void;
  /** Nothing if the consumer wants an item now; else a promise for when it does, or the signal aborts. */
  notReady(): Promise<void> | undefined;
  /** Only when it is ready, so that an item is never in a buffer but either delivered or not. */
  deliver(item: Item): void;
}

type Read<Item> = (reader: Reader<Item>) => Promise<void>;

/** A stream that runs `read` anew for each subscriber and each loop. */
export function coldStream<Item>(read: Read<Item>): Stream<Item> {
  const stream = new Observable<Item>((subscriber) => {
    const controller = new AbortController();
    let ended = false;
    const abort = (reason?: unknown): void => void (ended || controller.abort(reason));
    read({
      signal: controller.signal,
      abort,
      notReady: () => undefined,
      deliver: (item) => subscriber.next(item),
    })
      .finally(() => (ended = true))
      .then(
        () => subscriber.complete(),
        (error: unknown) => subscriber.error(error),
      );
    return () => abort();
  }) as Stream<Item>;
  stream[Symbol.asyncIterator] = () => new Loop(read);
  return stream;
}

interface Waiter<Item> {
  resolve(result: IteratorResult<Item, undefined>): void;
  reject(error: unknown): void;
}

const DONE = Object.freeze({ done: true, value: undefined });

/** Not a generator, which would cost more per item and hold `return` back while the stream is quiet. */
class Loop<Item> implements AsyncIterableIterator<Item> {
  readonly #read: Read<Item>;
  readonly #controller = new AbortController();
  readonly #waiters = new Fifo<Waiter<Item>>();
  #running: Promise<void> | undefined;
  #wake: (() => void) | undefined;
  #ended = false;
  #failure: { error: unknown } | undefined;

  constructor(read: Read<Item>) {
    this.#read = read;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<Item, undefined>> {
    return new Promise((resolve, reject) => {
      this.#waiters.push({ resolve, reject });
      if (this.#ended) return this.#deliverEnd();
      this.#running ??= this.#start();
      this.#wakeReading();
    });
  }

  /** Resolves once the call has ended and its middleware has unwound. */
  async return(): Promise<IteratorResult<Item, undefined>> {
    if (!this.#ended) this.#abort(undefined);
    this.#ended = true;
    this.#failure = undefined;
    this.#deliverEnd();
    await this.#running;
    return DONE;
  }

  #start(): Promise<void> {
    const { signal } = this.#controller;
    return this.#read({
      signal,
      abort: (reason) => this.#abort(reason),
      notReady: () =>
        this.#waiters.length > 0 || signal.aborted ? undefined : new Promise((wake) => (this.#wake = wake)),
      deliver: (value) => this.#waiters.shift()?.resolve({ done: false, value }),
    })
      .then(ignore, (error: unknown) => this.#ended || (this.#failure = { error }))
      .then(() => {
        this.#ended = true;
        this.#deliverEnd();
      });
  }

  #abort(reason: unknown): void {
    this.#controller.abort(reason);
    this.#wakeReading();
  }

  #wakeReading(): void {
    this.#wake?.();
    this.#wake = undefined;
  }

  #deliverEnd(): void {
    for (let waiter = this.#waiters.shift(); waiter; waiter = this.#waiters.shift()) {
      if (this.#failure) waiter.reject(this.#failure.error);
      else waiter.resolve(DONE);
      this.#failure = undefined;
    }
  }
}
