import { AsyncResource } from 'node:async_hooks';
import type { Exchange } from './exchange.js';
import type { RequestHandler } from './handler.js';

/** Runs the requests of one partition in arrival order, `concurrency` at a time. */
export class Partition {
  readonly number: number;
  /** Handlers whose turn it is. */
  running = 0;
  readonly #handler: RequestHandler;
  readonly #concurrency: number;
  /** A set, so that a cancelled request leaves at once; its live iterator is the head of the line. */
  readonly #backlog = new Set<Exchange>();
  readonly #head = this.#backlog.values();
  readonly #backlogBytes: { total: number };
  #advancing = false;
  /** Bound here, so that one handler's async context never becomes the next one's. */
  readonly #advanceLater = AsyncResource.bind(() => this.#advance());

  /** @param backlogBytes Shared by the partitions of a service. */
  constructor(number: number, handler: RequestHandler, concurrency: number, backlogBytes: { total: number }) {
    this.number = number;
    this.#handler = handler;
    this.#concurrency = concurrency;
    this.#backlogBytes = backlogBytes;
  }

  get backlog(): number {
    return this.#backlog.size;
  }

  /** Whether a new request would have to wait. */
  get busy(): boolean {
    return this.running >= this.#concurrency || this.#backlog.size > 0;
  }

  submit(exchange: Exchange): void {
    if (!this.busy) return this.#start(exchange);
    this.#backlog.add(exchange);
    this.#backlogBytes.total += exchange.size;
  }

  withdraw(exchange: Exchange): void {
    if (this.#backlog.delete(exchange)) this.#backlogBytes.total -= exchange.size;
  }

  /** The next handler starts in a microtask: never inside a call that this one has made. */
  turnEnded(): void {
    this.running--;
    if (this.#backlog.size === 0 || this.#advancing) return;
    this.#advancing = true;
    queueMicrotask(this.#advanceLater);
  }

  #advance(): void {
    while (this.running < this.#concurrency && this.#backlog.size > 0) {
      const exchange = this.#head.next().value as Exchange;
      this.withdraw(exchange);
      if (performance.now() < exchange.deadline) this.#start(exchange);
      else exchange.expire();
    }
    this.#advancing = false;
  }

  #start(exchange: Exchange): void {
    this.running++;
    exchange.run(this.#handler);
  }
}
