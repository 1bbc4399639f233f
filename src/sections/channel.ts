import { Observable, type Subscriber } from 'rxjs';
import { BusError } from '../errors.js';
import { Fifo } from '../async/fifo.js';
import type { Stream } from './section.js';

/** Adds up what several channels hold unread. */
export interface Meter {
  bytes: number;
  /** `bytes` has just gone down. */
  fell(): void;
}

export interface ChannelHooks<T> {
  /** The consumer has arrived. */
  claimed?(): void;
  /** The consumer is ready for another item. */
  wanted?(): void;
  /** An item is about to reach the consumer. */
  taken?(item: T): void;
  /** The consumer is through: it has had the end, or it left `early`. Called at most once. */
  finished?(early: boolean): void;
}

interface Waiter<T> {
  resolve(result: IteratorResult<T, undefined>): void;
  reject(error: Error): void;
}

const DONE = Object.freeze({ done: true, value: undefined });

/**
 * The buffer behind a `Stream`: one producer, one consumer that subscribes or pulls. An error
 * comes after the items before it. The channel has no limit; its producer watches `bytes`.
 */
export class Channel<T> {
  readonly stream: Stream<T>;
  /** The cost of the items not yet taken. */
  bytes = 0;
  readonly #costOf: (item: T) => number;
  readonly #hooks: ChannelHooks<T>;
  readonly #items = new Fifo<T>();
  #consumer: 'none' | 'reading' | 'finished' = 'none';
  /** Set once the subscriber has caught up with the buffer. */
  #subscriber: Subscriber<T> | undefined;
  #waiters: Fifo<Waiter<T>> | undefined;
  #meter: Meter | undefined;
  #ended = false;
  #error: Error | undefined;

  constructor(costOf: (item: T) => number, hooks: ChannelHooks<T>) {
    this.#costOf = costOf;
    this.#hooks = hooks;
    const stream = new Observable<T>((subscriber) => this.#subscribe(subscriber)) as Stream<T>;
    stream[Symbol.asyncIterator] = () => this.#iterate();
    this.stream = stream;
  }

  get claimed(): boolean {
    return this.#consumer !== 'none';
  }

  get metered(): boolean {
    return this.#meter !== undefined;
  }

  /** Whether the consumer would take an item right now. */
  get waiting(): boolean {
    return this.#subscriber !== undefined || (this.#waiters?.length ?? 0) > 0;
  }

  /** Counts the unread items on this meter from now on, or on none. */
  meterOn(meter: Meter | undefined): void {
    const old = this.#meter;
    if (old === meter) return;
    this.#meter = meter;
    if (meter) meter.bytes += this.bytes;
    if (old && this.bytes > 0) {
      old.bytes -= this.bytes;
      old.fell();
    }
  }

  push(item: T): void {
    if (this.#ended) return;
    const subscriber = this.#subscriber;
    if (subscriber !== undefined) {
      this.#hooks.taken?.(item);
      subscriber.next(item);
      if (this.#subscriber !== undefined) this.#hooks.wanted?.();
      return;
    }
    const waiter = this.#waiters?.shift();
    if (waiter !== undefined) {
      this.#hooks.taken?.(item);
      waiter.resolve({ done: false, value: item });
      if (this.waiting) this.#hooks.wanted?.();
      return;
    }
    this.#items.push(item);
    this.#count(this.#costOf(item));
  }

  end(error?: Error): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#error = error;
    if (this.waiting) this.#deliverEnd();
  }

  /** Frees the unread items, so that the consumer gets the error at once. */
  drop(error: Error): void {
    this.#clear();
    this.end(error);
  }

  #subscribe(subscriber: Subscriber<T>): void {
    this.#claim();
    subscriber.add(() => this.#finish(true));
    while (this.#items.length > 0) {
      subscriber.next(this.#take());
      if (this.#consumer === 'reading') this.#hooks.wanted?.();
    }
    if (this.#consumer !== 'reading') return;
    this.#subscriber = subscriber;
    if (this.#ended) this.#deliverEnd();
  }

  #iterate(): AsyncIterableIterator<T> {
    this.#claim();
    const iterator: AsyncIterableIterator<T> = {
      next: () => this.#next(),
      return: () => {
        this.#finish(true);
        return Promise.resolve(DONE);
      },
      [Symbol.asyncIterator]: () => iterator,
    };
    return iterator;
  }

  #next(): Promise<IteratorResult<T, undefined>> {
    if (this.#consumer === 'finished') return Promise.resolve(DONE);
    this.#hooks.wanted?.();
    if (this.#items.length > 0) return Promise.resolve({ done: false, value: this.#take() });
    return new Promise((resolve, reject) => {
      (this.#waiters ??= new Fifo()).push({ resolve, reject });
      if (this.#ended) this.#deliverEnd();
    });
  }

  #claim(): void {
    if (this.claimed) {
      throw new BusError(
        'ALREADY_CONSUMED',
        'a stream has one consumer; pipe it through share() to have several',
      );
    }
    this.#consumer = 'reading';
    this.#hooks.claimed?.();
  }

  #take(): T {
    const item = this.#items.shift() as T;
    this.#hooks.taken?.(item);
    this.#count(-this.#costOf(item));
    return item;
  }

  #deliverEnd(): void {
    const subscriber = this.#subscriber;
    const error = this.#error;
    if (error) this.#waiters?.shift()?.reject(error);
    this.#finish(false);
    if (error) subscriber?.error(error);
    else subscriber?.complete();
  }

  #finish(early: boolean): void {
    if (this.#consumer === 'finished') return;
    this.#consumer = 'finished';
    this.#ended = true;
    this.#subscriber = undefined;
    while (this.#waiters?.length) this.#waiters.shift()?.resolve(DONE);
    this.#hooks.finished?.(early);
    this.#clear();
  }

  #clear(): void {
    if (this.#items.length === 0) return;
    this.#items.clear();
    this.#count(-this.bytes);
  }

  #count(change: number): void {
    this.bytes += change;
    const meter = this.#meter;
    if (meter === undefined) return;
    meter.bytes += change;
    if (change < 0) meter.fell();
  }
}
