import { Fifo } from '../../async/fifo.js';
import { READY } from '../../async/promises.js';
import { giveWay, timeIsLongUp } from '../../async/scheduler.js';
import type { Exchange } from './exchange.js';
import type { RequestHandler } from '../handler.js';
import type { Limits } from '../options.js';

/** What the partitions of a service share. */
export interface PartitionTerms {
  readonly queue: string;
  readonly handler: RequestHandler;
  readonly concurrency: number;
  readonly limits: Limits;
  /** The weight of all their waiting requests. */
  backlogBytes: number;
}

/** Stands before a partition that is held under a lease. */
export interface Gate {
  admit(exchange: Exchange): 'start' | 'hold' | 'refused';
  /** If the lease has run out, this first cuts off every exchange. */
  mayStart(): boolean;
  /** Some of its work has ended, perhaps the last. */
  release(exchange: Exchange): void;
}

/** Runs the requests of one partition in arrival order, `concurrency` at a time. */
export class Partition {
  readonly number: number;
  readonly subject: string;
  /** Becomes `ctx.epoch`. */
  epoch: bigint | undefined;
  gate: Gate | undefined;
  /** Handlers whose turn it is. */
  running = 0;
  backlog = 0;
  readonly #terms: PartitionTerms;
  /** May also hold requests that have ended; `backlog` counts the others. */
  #line = new Fifo<Exchange>();
  #advancing = false;
  /** The line waits for the scheduler, not for a handler. */
  #givingWay = false;

  constructor(number: number, terms: PartitionTerms) {
    this.number = number;
    this.subject = terms.queue + number;
    this.#terms = terms;
  }

  /** Starts a request, has it wait, or refuses it. */
  submit(exchange: Exchange): void {
    const terms = this.#terms;
    const admission = this.gate?.admit(exchange) ?? 'start';
    if (admission === 'refused') return;
    const held = admission === 'hold';
    const free = !held && this.running < terms.concurrency && this.backlog === 0;
    if (free && !timeIsLongUp()) return this.#start(exchange);
    const weight = exchange.weigh(this.backlog);
    const tooHeavy = terms.backlogBytes + weight > terms.limits.maxBufferedBytes;
    if (free && tooHeavy) return this.#start(exchange);
    if (free) this.#giveWay();
    // A burst that we have read faster than we start it would otherwise have waited in the socket.
    if (tooHeavy || (this.backlog >= terms.limits.maxBacklog && !this.#givingWay && !held))
      return exchange.refuse('the backlog is full');
    exchange.stage = 'waiting';
    this.#line.push(exchange);
    this.backlog++;
    terms.backlogBytes += weight;
  }

  /** Starts what waits, as far as it may. */
  resume(): void {
    this.#advancing = true;
    this.#advance();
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
    if (inHandler) void READY.then(() => this.#advance());
    else this.#advance();
  }

  #advance(): void {
    while (this.running < this.#terms.concurrency && this.backlog > 0 && !this.#givingWay) {
      if (this.gate && !this.gate.mayStart()) break;
      if (timeIsLongUp()) {
        this.#giveWay();
        break;
      }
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

  #giveWay(): void {
    if (this.#givingWay) return;
    this.#givingWay = true;
    giveWay(() => {
      this.#givingWay = false;
      this.resume();
    });
  }

  #leaveBacklog(exchange: Exchange): void {
    this.backlog--;
    this.#terms.backlogBytes -= exchange.weight;
  }

  #start(exchange: Exchange): void {
    this.running++;
    exchange.run(this.#terms.handler);
  }
}
