import { Alarm } from '../async/alarm.js';
import { Line, Room, type Place } from '../async/line.js';
import { giveWay, timeIsLongUp } from '../async/scheduler.js';

export interface Job {
  /** What it weighs while it waits, in bytes. */
  readonly size: number;
  /** Whether somebody waits for it, who would rather be refused than wait too long. */
  readonly awaited: boolean;
  /** Whether it needs no turn any more. */
  readonly decided: boolean;
  run(): void;
  refuse(reason: string): void;
}

export interface PoolLimits {
  readonly concurrency: number;
  readonly maxBacklog: number;
  readonly maxBacklogBytes: number;
  readonly maxWaitMs: number;
}

/** Even a method that returns at once keeps its turn until the microtasks run, so a longer burst would fill the line. */
const BURST = 256;
const SHUTTING_DOWN = 'Worker pool shutting down';

/** Runs jobs in arrival order, so many at a time. Its reasons for refusing one are in Go's words. */
export class WorkerPool {
  readonly #limits: PoolLimits;
  readonly #running = new Set<Job>();
  /** Jobs that found every turn taken. */
  readonly #waiting: Line<Job>;
  readonly #places = new Map<Job, { place: Place<Job>; alarm: Alarm }>();
  /** Jobs that came after those, and wait only for the event loop. That is no reason to refuse one. */
  readonly #arrivals = new Line<Job>();
  #state: 'idle' | 'advancing' | 'giving way' = 'idle';

  constructor(limits: PoolLimits) {
    this.#limits = limits;
    this.#waiting = new Line(new Room(limits.maxBacklogBytes), limits.maxBacklog);
  }

  submit(job: Job): void {
    const { room } = this.#arrivals;
    this.#arrivals.join(job, job.size);
    this.#advance();
    while (room.usedBytes > 0 && !this.#waiting.room.fits(room.usedBytes)) this.#admit();
  }

  /** The job needs its turn, or its place in the line, no longer. */
  release(job: Job): void {
    if (this.#running.delete(job)) this.#advance();
    else this.#withdraw(job);
  }

  refuseWaiting(): void {
    for (const job of this.#places.keys()) this.#refuse(job, SHUTTING_DOWN);
    while (this.#arrivals.length > 0) this.#nextArrival()?.refuse(SHUTTING_DOWN);
  }

  get #hasTurn(): boolean {
    return this.#running.size < this.#limits.concurrency;
  }

  #advance(): void {
    if (this.#state !== 'idle') return;
    this.#state = 'advancing';
    for (let steps = 0; ; steps++) {
      const next = this.#hasTurn ? this.#waiting.first : undefined;
      if (!next && this.#arrivals.length === 0) break;
      if (steps === BURST || timeIsLongUp()) return this.#giveWay();
      if (next) this.#run(next);
      else this.#admit();
    }
    this.#state = 'idle';
  }

  #giveWay(): void {
    this.#state = 'giving way';
    giveWay(() => {
      this.#state = 'idle';
      this.#advance();
    });
  }

  #admit(): void {
    const job = this.#nextArrival();
    if (!job) return;
    if (this.#hasTurn && this.#waiting.length === 0) return this.#run(job);
    if (!this.#waiting.admits(job.size)) return job.refuse('too many pending requests');
    const alarm = new Alarm(() => this.#refuse(job, 'No worker available'));
    if (job.awaited) alarm.set(performance.now() + this.#limits.maxWaitMs);
    this.#places.set(job, { place: this.#waiting.join(job, job.size), alarm });
  }

  /** Nothing for one that has ended meanwhile. */
  #nextArrival(): Job | undefined {
    const job = this.#arrivals.shift();
    return job?.decided ? undefined : job;
  }

  #run(job: Job): void {
    this.#withdraw(job);
    this.#running.add(job);
    job.run();
  }

  #refuse(job: Job, reason: string): void {
    this.#withdraw(job);
    job.refuse(reason);
  }

  #withdraw(job: Job): void {
    const entry = this.#places.get(job);
    if (!entry) return;
    this.#places.delete(job);
    this.#waiting.leave(entry.place);
    entry.alarm.clear();
  }
}
