import type { AsyncResource } from 'node:async_hooks';
import { Observable, type Subscriber } from 'rxjs';
import { Fifo } from '../async/fifo.js';
import { READY } from '../async/promises.js';
import { giveWay, timeIsLongUp, timeIsUp } from '../async/scheduler.js';
import { currentScope } from '../async/scope.js';
import { BusError } from '../errors.js';
import type { Stream } from './section.js';
import { StepIterator, type Step } from './step-iterator.js';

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
  /** The channel is not `lagging`, or no longer. */
  caughtUp?(): void;
  /** The consumer is through: it has had the end, or it left `early`. Called at most once. */
  finished?(early: boolean): void;
  /** While true, nothing is delivered. Call `flow` when that may have changed. */
  blocked?(): boolean;
  /** While true, the consumer does not give way: for a producer that cannot be paused. */
  urgent?(): boolean;
}

interface Waiter<T> {
  resolve(step: Step<T>): void;
  reject(error: Error): void;
}

const NO_HOOKS = {};
const DONE = Object.freeze({ done: true, value: undefined });
const SECOND_CONSUMER =
  'a stream has one consumer; to have several, pipe it through shareReplay(), since share() gives only the first what has already arrived';

/** Loops run after the step that woke them, where the clock cannot stop them, so one step wakes few. */
const MAX_WOKEN_LOOPS = 16;
let wokenLoops = 0;

function enoughWoken(): boolean {
  if (wokenLoops++ === 0) void READY.then(() => (wokenLoops = 0));
  return wokenLoops > MAX_WOKEN_LOOPS || timeIsUp();
}

/**
 * The buffer behind a `Stream`: one producer, one consumer that subscribes or pulls. An error
 * comes after the items before it. The channel has no limit; its producer watches `bytes`.
 * Items wait here, too, while their consumer gives way to the rest of the process.
 */
export class Channel<T> {
  readonly stream: Stream<T>;
  /** The cost of the items not yet taken. */
  bytes = 0;
  readonly #costOf: (item: T) => number;
  #hooks: ChannelHooks<T>;
  readonly #items = new Fifo<T>();
  #consumer: 'none' | 'reading' | 'finished' = 'none';
  #subscriber: Subscriber<T> | undefined;
  /** The async context that it subscribed in. */
  #scope: AsyncResource | undefined;
  #waiters: Fifo<Waiter<T>> | undefined;
  #meter: Meter | undefined;
  #flowing = false;
  #givingWay = false;
  #ended = false;
  #error: Error | undefined;

  constructor(costOf: (item: T) => number, hooks: ChannelHooks<T>) {
    this.#costOf = costOf;
    this.#hooks = hooks;
    const stream = new Observable<T>((subscriber) => this.#subscribe(subscriber)) as Stream<T>;
    // V8 puts a function literal that is assigned to a property in old memory, where it would keep all this alive.
    stream[Symbol.asyncIterator] = this.#iterate.bind(this);
    this.stream = stream;
  }

  get claimed(): boolean {
    return this.#consumer !== 'none';
  }

  get metered(): boolean {
    return this.#meter !== undefined;
  }

  /** Whether the consumer has had everything so far, and wants more. */
  get waiting(): boolean {
    return this.#wants && this.#items.length === 0;
  }

  /** Whether a subscriber has yet to get something that is here. */
  get lagging(): boolean {
    return this.#subscriber !== undefined && this.#offers;
  }

  get #wants(): boolean {
    return this.#subscriber !== undefined || (this.#waiters?.length ?? 0) > 0;
  }

  get #offers(): boolean {
    return this.#items.length > 0 || this.#ended;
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
    if (this.waiting && !this.#flowing && this.#mayDeliver(this.#subscriber ? timeIsUp : enoughWoken)) {
      this.#hooks.taken?.(item);
      return this.#deliver(item);
    }
    this.#items.push(item);
    this.#count(this.#costOf(item));
    if (this.#wants) this.flow();
  }

  end(error?: Error): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#error = error;
    if (this.#wants) this.flow(this.#subscriber ? timeIsUp : enoughWoken);
  }

  /** Frees the unread items, so that the consumer gets the error at once. */
  drop(error: Error): void {
    this.#clear();
    this.end(error);
  }

  /** Delivers what the consumer wants until it has to give way, and the rest later. */
  flow(mustGiveWay = timeIsUp): void {
    if (this.#flowing) return;
    this.#flowing = true;
    try {
      while (this.#wants && this.#offers && this.#mayDeliver(mustGiveWay)) {
        if (this.#items.length > 0) this.#deliver(this.#take());
        else this.#deliverEnd();
      }
    } finally {
      this.#flowing = false;
      if (!this.lagging) this.#hooks.caughtUp?.();
      if (this.#consumer === 'finished') this.#detach();
    }
  }

  /** After long streams V8 puts parts of each RxJS subscription in old memory, from where they would keep the whole call alive. */
  #detach(): void {
    this.#hooks = NO_HOOKS;
    this.#meter = undefined;
  }

  #mayDeliver(mustGiveWay: () => boolean): boolean {
    if (this.#hooks.blocked?.()) return false;
    if (!(this.#givingWay || mustGiveWay()) || this.#hooks.urgent?.()) return true;
    if (!this.#givingWay) giveWay(() => this.#goOn());
    this.#givingWay = true;
    return false;
  }

  #goOn(): void {
    this.#givingWay = false;
    this.flow();
  }

  #subscribe(subscriber: Subscriber<T>): void {
    this.#claim();
    this.#subscriber = subscriber;
    this.#scope = currentScope();
    subscriber.add(() => this.#finish(true));
    // What has already arrived comes within `subscribe`, unless that takes really long.
    this.flow(timeIsLongUp);
  }

  #iterate(): AsyncIterableIterator<T> {
    this.#claim();
    return new StepIterator<T>({
      next: () => this.#next(),
      nextNow: () => this.#nextNow(),
      leave: () => {
        this.#finish(true);
        return Promise.resolve(DONE);
      },
    });
  }

  #next(): Promise<Step<T>> {
    const step = this.#nextNow();
    if (step) return Promise.resolve(step);
    return new Promise((resolve, reject) => {
      (this.#waiters ??= new Fifo()).push({ resolve, reject });
      this.flow();
    });
  }

  /** Nothing if the consumer has to wait, or is to get an error. */
  #nextNow(): Step<T> | undefined {
    if (this.#consumer === 'finished') return DONE;
    this.#hooks.wanted?.();
    if (!this.#offers || this.#wants || !this.#mayDeliver(timeIsUp)) return undefined;
    if (this.#items.length > 0) return { done: false, value: this.#take() };
    if (this.#error) return undefined;
    this.#finish(false);
    this.#detach();
    return DONE;
  }

  #claim(): void {
    if (this.claimed) throw new BusError('ALREADY_CONSUMED', SECOND_CONSUMER);
    this.#consumer = 'reading';
    this.#hooks.claimed?.();
  }

  #take(): T {
    const item = this.#items.shift() as T;
    this.#hooks.taken?.(item);
    this.#count(-this.#costOf(item));
    return item;
  }

  #deliver(item: T): void {
    if (this.#scope) this.#scope.runInAsyncScope(emit, undefined, this.#subscriber, item);
    else this.#waiters?.shift()?.resolve({ done: false, value: item });
    if (this.#wants) this.#hooks.wanted?.();
  }

  #deliverEnd(): void {
    const subscriber = this.#subscriber;
    const scope = this.#scope;
    const error = this.#error;
    if (error) this.#waiters?.shift()?.reject(error);
    this.#finish(false);
    scope?.runInAsyncScope(() => (error ? subscriber?.error(error) : subscriber?.complete()));
  }

  #finish(early: boolean): void {
    if (this.#consumer === 'finished') return;
    this.#consumer = 'finished';
    this.#ended = true;
    this.#subscriber = this.#scope = undefined;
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

function emit<T>(subscriber: Subscriber<T>, item: T): void {
  subscriber.next(item);
}
