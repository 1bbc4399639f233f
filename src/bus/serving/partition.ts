import { AsyncResource } from 'node:async_hooks';
import { Fifo } from '../../async/fifo.js';
import type { Exchange } from './exchange.js';
import type { RequestHandler } from '../handler.js';

/** Runs the requests of one partition in arrival order, `concurrency` at a time. */
export class Partition {
  readonly number: number;
  /** Handlers whose turn it is. */
  running = 0;
  backlog = 0;
  readonly #handler: RequestHandler;
  readonly #concurrency: number;
  /** May also hold requests that have ended; `backlog` counts the others. */
  #line = new Fifo<Exchange>();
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

  /** Whether a new request would have to wait. */
  get busy(): boolean {
    return this.running >= this.#concurrency || this.backlog > 0;
  }

  submit(exchange: Exchange): void {
    if (!this.busy) return this.#start(exchange);
    exchange.stage = 'waiting';
    this.#line.push(exchange);
    this.backlog++;
    this.#backlogBytes.total += exchange.size;
  }

  /** Frees the place of a waiting request that has ended. */
  withdraw(exchange: Exchange): void {
    this.#leaveBacklog(exchange);
    if (this.#line.length <= this.backlog * 2) return;
    const line = this.#line;
    this.#line = new Fifo();
    for (let next = line.shift(); next; next = line.shift()) if (!next.responder.ended) this.#line.push(next);
  }

  /** @param inHandler Whether the handler's code is on the stack; the next one must not start inside it. */
  turnEnded(inHandler: boolean): void {
    this.running--;
    if (this.backlog === 0 || this.#advancing) return;
    this.#advancing = true;
    if (inHandler) queueMicrotask(this.#advanceLater);
    else this.#advance();
  }

  #advance(): void {
    while (this.running < this.#concurrency && this.backlog > 0) {
      const exchange = this.#line.shift() as Exchange;
      if (exchange.responder.ended) continue;
      if (performance.now() >= exchange.deadline) {
        exchange.expire();
        continue;
      }
      this.#leaveBacklog(exchange);
      this.#start(exchange);
    }
    this.#advancing = false;
  }

  #leaveBacklog(exchange: Exchange): void {
    this.backlog--;
    this.#backlogBytes.total -= exchange.size;
  }

  #start(exchange: Exchange): void {
    this.running++;
    exchange.run(this.#handler);
  }
}
