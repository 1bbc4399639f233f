import { Observable, type Subscriber } from 'rxjs';
import { Fifo } from '../../async/fifo.js';
import { ignore } from '../../async/promises.js';
import type { Abortable } from '../../async/signal-watch.js';
import type { BusError } from '../../errors.js';
import type { Stream } from '../../sections/section.js';

type Read<Item> = (reader: Reader<Item>) => Promise<unknown>;

/**
 * A stream that runs `read` anew for each subscriber and each loop.
 * @param onUnread Hears of a loop that is left before its first step.
 */
export function coldStream<Item>(read: Read<Item>, onUnread = ignore): Stream<Item> {
  const stream = new Observable<Item>((subscriber) => new Subscription(read, subscriber)) as Stream<Item>;
  // Not a literal in the assignment, for the reason given in `Channel`.
  const iterate = (): AsyncIterator<Item> => new Loop(read, onUnread).iterator;
  stream[Symbol.asyncIterator] = iterate;
  return stream;
}

/** The consumer of one reading of a stream. */
export abstract class Reader<Item> {
  /** Why the reading must end, once it must. */
  failure: BusError | undefined;
  #call: Abortable | undefined;
  #controller: AbortController | undefined;

  /** Made on first use, since it costs more than the rest of a short stream. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.failure) this.#controller.abort(this.failure.cause);
    return this.#controller.signal;
  }

  /** The call is aborted when the consumer leaves. */
  belongTo(call: Abortable): void {
    this.#call = call;
  }

  /** The call has been cancelled. */
  stop(failure: BusError): void {
    this.failure = failure;
    this.#controller?.abort(failure.cause);
  }

  protected leave(): void {
    this.#call?.abort(undefined);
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
    read(this).then(
      () => {
        this.#ended = true;
        subscriber.complete();
      },
      (error: unknown) => {
        this.#ended = true;
        subscriber.error(error);
      },
    );
  }

  notReady(): undefined {}

  deliver(item: Item): void {
    this.#subscriber.next(item);
  }

  unsubscribe(): void {
    if (!this.#ended) this.leave();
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
  readonly #onUnread: () => void;
  readonly #waiters = new Fifo<(step: Step<Item> | Promise<never>) => void>();
  #running: Promise<void> | undefined;
  #wake: (() => void) | undefined;
  #ended = false;
  #thrown: { error: unknown } | undefined;

  constructor(read: Read<Item>, onUnread: () => void) {
    super();
    this.#onUnread = onUnread;
    this.#read = read;
  }

  notReady(): Promise<void> | undefined {
    return this.#waiters.length > 0 || this.failure ? undefined : new Promise((wake) => (this.#wake = wake));
  }

  deliver(value: Item): void {
    this.#waiters.shift()?.({ done: false, value });
  }

  override stop(failure: BusError): void {
    super.stop(failure);
    this.#wakeReading();
  }

  readonly #ask = (waiter: (step: Step<Item> | Promise<never>) => void): void => {
    this.#waiters.push(waiter);
    if (this.#ended) return this.#end();
    this.#running ??= this.#read(this)
      .then(ignore, (error: unknown) => this.#ended || (this.#thrown = { error }))
      .then(() => this.#end());
    this.#wakeReading();
  };

  /** Resolves once the call has ended and its middleware has unwound. */
  async #leave(): Promise<Step<Item>> {
    if (!this.#ended && this.#running) this.leave();
    else if (!this.#ended) this.#onUnread();
    this.#thrown = undefined;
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
      waiter(this.#thrown ? Promise.reject(this.#thrown.error) : DONE);
      this.#thrown = undefined;
    }
  }
}
