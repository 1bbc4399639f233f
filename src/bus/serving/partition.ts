import { Line, type Room } from '../../async/line.js';
import { READY } from '../../async/promises.js';
import { giveWay, timeIsLongUp } from '../../async/scheduler.js';
import type { BusError } from '../../errors.js';
import type { ExchangeState } from './exchange-state.js';
import { weightOf } from './request-weight.js';

/** What the partitions of a service share. */
export interface PartitionTerms {
  readonly queue: string;
  readonly concurrency: number;
  readonly maxBacklog: number;
  readonly room: Room;
}

/** An exchange, as its partition sees it. */
export interface Job {
  readonly state: ExchangeState;
  /** On the `performance.now()` clock. */
  readonly deadline: number;
  /** Until the answer has been sent, the handler has settled and its sources have cleaned up. */
  readonly atWork: boolean;
  /** It calls `leaveLine` as soon as it no longer waits. */
  wait(leaveLine: () => void, backlog: number): void;
  /** It calls `turnEnded`, now or later. */
  run(): void;
  expire(): void;
  refuse(message: string): void;
  cutOff(reason: BusError): void;
}

/** Stands before a partition that is held under a lease. */
export interface Gate {
  admit(job: Job): 'start' | 'hold' | 'refused';
  /** If the lease has run out, this first cuts off every exchange. */
  mayStart(): boolean;
  /** Some of its work has ended, perhaps the last. */
  release(job: Job): void;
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
  readonly #concurrency: number;
  readonly #line: Line<Job>;
  #advancing = false;
  /** The line waits for the scheduler, not for a handler. */
  #givingWay = false;

  constructor(number: number, { queue, concurrency, maxBacklog, room }: PartitionTerms) {
    this.number = number;
    this.subject = queue + number;
    this.#concurrency = concurrency;
    this.#line = new Line(room, maxBacklog);
  }

  get backlog(): number {
    return this.#line.length;
  }

  /**
   * Starts a request, has it wait, or refuses it.
   * @param data The request as it came, by which it is weighed.
   */
  submit(job: Job, data: Uint8Array): void {
    const line = this.#line;
    const admission = this.gate?.admit(job) ?? 'start';
    if (admission === 'refused') return;
    const held = admission === 'hold';
    const free = !held && this.running < this.#concurrency && line.length === 0;
    if (free && !timeIsLongUp()) return this.#start(job);
    const weight = weightOf(data);
    if (free && !line.room.fits(weight)) return this.#start(job);
    if (free) this.#giveWay();
    // A burst that we have read faster than we start it would otherwise have waited in the socket.
    const admitted = this.#givingWay || held ? line.room.fits(weight) : line.admits(weight);
    if (!admitted) return job.refuse('the backlog is full');
    const place = line.join(job, weight);
    job.wait(() => line.leave(place), line.length);
  }

  /** Starts what waits, as far as it may. */
  resume(): void {
    this.#advancing = true;
    this.#advance();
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
    while (this.running < this.#concurrency && this.backlog > 0 && !this.#givingWay) {
      if (this.gate && !this.gate.mayStart()) break;
      if (timeIsLongUp()) {
        this.#giveWay();
        break;
      }
      const job = this.#line.shift() as Job;
      if (performance.now() >= job.deadline) job.expire();
      else this.#start(job);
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

  #start(job: Job): void {
    this.running++;
    job.run();
  }
}
