import { Alarm } from '../async/alarm.js';

export interface Job {
  /** What it weighs while it waits, in bytes. */
  readonly size: number;
  /** Whether somebody waits for it, who would rather be refused than wait too long. */
  readonly awaited: boolean;
  run(): void;
  refuse(reason: string): void;
}

export interface PoolLimits {
  readonly concurrency: number;
  readonly maxBacklog: number;
  readonly maxBacklogBytes: number;
  readonly maxWaitMs: number;
}

/** Runs jobs in arrival order, so many at a time. Its reasons for refusing one are in Go's words. */
export class WorkerPool {
  readonly #limits: PoolLimits;
  readonly #running = new Set<Job>();
  readonly #waiting = new Map<Job, Alarm>();
  #waitingBytes = 0;

  constructor(limits: PoolLimits) {
    this.#limits = limits;
  }

  submit(job: Job): void {
    const { concurrency, maxBacklog, maxBacklogBytes, maxWaitMs } = this.#limits;
    if (this.#running.size < concurrency) return this.#run(job);
    if (this.#waiting.size >= maxBacklog || this.#waitingBytes + job.size > maxBacklogBytes)
      return job.refuse('too many pending requests');
    const alarm = new Alarm(() => this.#refuse(job, 'No worker available'));
    if (job.awaited) alarm.set(performance.now() + maxWaitMs);
    this.#waiting.set(job, alarm);
    this.#waitingBytes += job.size;
  }

  /** The job needs its turn, or its place in the line, no longer. */
  release(job: Job): void {
    if (!this.#running.delete(job)) return this.#withdraw(job);
    const [next] = this.#waiting.keys();
    if (!next) return;
    this.#withdraw(next);
    this.#run(next);
  }

  refuseWaiting(): void {
    for (const job of this.#waiting.keys()) this.#refuse(job, 'Worker pool shutting down');
  }

  #run(job: Job): void {
    this.#running.add(job);
    job.run();
  }

  #refuse(job: Job, reason: string): void {
    this.#withdraw(job);
    job.refuse(reason);
  }

  #withdraw(job: Job): void {
    this.#waiting.get(job)?.clear();
    if (this.#waiting.delete(job)) this.#waitingBytes -= job.size;
  }
}
