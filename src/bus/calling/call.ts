import { Alarm } from '../../async/alarm.js';
import { backoff } from '../../async/backoff.js';
import { RETRY_LIMIT_MS } from '../../async/retry-budget.js';
import type { ResponsePacket } from '../../codec/packet.js';
import type { RequestInput } from '../../codec/request.js';
import { BusError, callFailure, type Reach } from '../../errors.js';
import { SectionAssembler } from '../../sections/section-assembler.js';
import { allowsRetry, cancelled, type CallTerms, type Retry } from '../../transport/call-options.js';
import type { CallOwner } from '../call-owner.js';
import type { Queue } from '../options.js';
import { responseResult, streamResult, type Result } from '../result.js';
import { requestTracer, type ExchangeEvent } from '../tracing.js';
import type { AttemptOwner } from './attempt-owner.js';
import { Attempt } from './attempt.js';
import type { CallingSide } from './calling-side.js';
import type { OutgoingRequest } from './outgoing-request.js';
import { Patience } from './patience.js';

export interface CallPlan {
  readonly queue: Queue;
  readonly partition: number;
  readonly resource: string;
  readonly request: OutgoingRequest;
  readonly terms: CallTerms;
  readonly retry: Retry;
  readonly owner: CallOwner | undefined;
  readonly trace: ExchangeEvent<RequestInput> | undefined;
  resolve(result: Result): void;
  reject(error: BusError): void;
}

type Outcome = BusError | ResponsePacket;

/** Go's words, on which programs match. The error's `cause` says it plainly. */
const WAIT_EXPIRED = 'NextMsg failed: Timeout expired';
const STREAM_EXPIRED = 'sectioned communication is terminated: Timeout expired';

/**
 * One call of `sendRequest2`, through as many attempts as its `retry` allows. It owns the timer,
 * the abort listener and the upload's source. A contract's call has its own retries, so for that
 * this ends at the first failure. It still sends a request again that seems lost, as a frame would be.
 */
export class Call implements AttemptOwner<Attempt> {
  readonly side: CallingSide;
  readonly queue: Queue;
  readonly partition: number;
  readonly subject: string;
  readonly request: OutgoingRequest;
  readonly offeredDeadline: number;
  /** More than one only while an unclaimed request may yet be answered by a slow peer that takes no probes. */
  attempts: Attempt[] = [];
  ended = false;
  readonly #plan: CallPlan;
  readonly #alarm = new Alarm(() => this.#checkTime());
  readonly #startedAt = performance.now();
  #deadline: number;
  #lastProgress = this.#startedAt;
  /** What the application has been given. */
  #answer: ResponsePacket | SectionAssembler | undefined;
  #retrying: { failures: number; at: number; outcome: Outcome | undefined } | undefined;
  #firstFailure: number | undefined;
  #patience: Patience | undefined;

  constructor(side: CallingSide, plan: CallPlan) {
    const { queue, partition, request, terms, owner } = plan;
    this.side = side;
    this.queue = queue;
    this.partition = partition;
    this.subject = queue.name + partition;
    this.request = request;
    this.#plan = plan;
    this.#deadline = this.#startedAt + terms.timeout;
    // A default timeout starts anew while an upload moves, so the handler cannot be told when it ends.
    const moves = request.mayTakeLong && (owner ?? terms).timesAreDefault;
    this.offeredDeadline = moves ? Infinity : this.#deadline;
  }

  get givesUpOnSilence(): boolean {
    return this.#deadline === Infinity || this.#plan.retry === 'idempotent';
  }

  get movesOn(): boolean {
    return this.#plan.owner?.movesOn === true && !this.request.upload?.hasSource;
  }

  /** Whether the answer is over, and only an upload goes on. */
  get #answered(): boolean {
    const answer = this.#answer;
    return (
      this.attempts[0]?.ended === true || (answer !== undefined && !(answer instanceof SectionAssembler))
    );
  }

  start(id: string): void {
    const { terms, owner } = this.#plan;
    if (terms.signal) this.side.context.transport.signals.add(terms.signal, this);
    this.#alarm.set(this.#dueAt(), this.#startedAt);
    this.#attempt(id, this.#startedAt);
    owner?.started(this);
  }

  claimed(): void {
    this.#plan.owner?.taken();
  }

  deliver(attempt: Attempt, answer: ResponsePacket | SectionAssembler, headers: Headers | undefined): void {
    this.commit(attempt);
    if (!this.#plan.owner) this.side.retryBudget.earn(this.subject, this.#retrying !== undefined);
    this.#resolve(answer, headers);
  }

  commit(attempt: Attempt): void {
    if (!this.#retrying) return;
    this.#retrying.at = Infinity;
    for (const other of this.attempts.filter((each) => each !== attempt)) {
      other.cancel();
      this.#drop(other);
    }
  }

  mayRetry(reach: Reach): boolean {
    return allowsRetry(this.#plan.retry, reach) && this.#answer === undefined && !this.request.upload?.begun;
  }

  attemptFailed(attempt: Attempt, outcome: Outcome, reach: Reach): void {
    if (this.ended || !this.attempts.includes(attempt)) return;
    const { owner } = this.#plan;
    const isLatest = attempt === this.attempts.at(-1);
    if (!this.mayRetry(reach) || (owner && isLatest)) {
      // A request that was sent twice may have run the first time.
      owner?.reached(reach === 'not run' && this.#retrying ? 'may have run' : reach);
      this.commit(attempt);
      return this.#settle(outcome);
    }
    this.#firstFailure ??= performance.now();
    this.#drop(attempt);
    if (isLatest) this.#retryLater(outcome);
  }

  unserved(attempt: Attempt): void {
    if (this.sendWhole(attempt)) return;
    const error = this.request.untaken(this.subject);
    const isFinal = error.code === 'TOO_LARGE' && !this.side.peers.mayYetTakeLargeBody(this.subject);
    this.attemptFailed(attempt, error, isFinal ? 'answered' : 'not run');
  }

  /** Nobody takes a body in frames. Sends it within the request after all, and returns true, if it fits. */
  sendWhole(attempt: Attempt): boolean {
    if (!this.request.makeWhole()) return false;
    this.side.peers.takesNoUploads(this.queue.name);
    this.#drop(attempt);
    this.#attempt(this.side.nextId(), performance.now());
    return true;
  }

  tick(linkClear: boolean): void {
    for (const attempt of this.attempts) if (!this.ended) attempt.tick(linkClear);
    if (this.ended || this.attempts.length === 0) return;
    const patience = (this.#patience ??= new Patience());
    if (this.#deadline === Infinity && this.#plan.owner?.timesAreDefault) {
      const silence = patience.countSilence(this.attempts, this.#answer !== undefined);
      if (silence) return this.#failAsLost(silence);
    }
    const isWaiting = (this.#retrying?.at ?? Infinity) === Infinity;
    if (linkClear && isWaiting && this.mayRetry('may have run') && patience.shouldResend(this.attempts))
      this.#retryLater(undefined);
  }

  noteProgress(): void {
    const { timeout, idleTimeout } = this.#plan.terms;
    this.#patience?.heard();
    if (idleTimeout < timeout || this.request.upload) this.#lastProgress = performance.now();
  }

  noteUploadProgress(): void {
    this.noteProgress();
    if (this.offeredDeadline === Infinity) this.#deadline = this.#lastProgress + this.#plan.terms.timeout;
  }

  repaired(): void {
    const { trace, owner } = this.#plan;
    if (trace) requestTracer.repaired(trace);
    owner?.observation?.repaired();
  }

  fail(error: BusError): void {
    if (this.ended) return;
    for (const attempt of this.attempts) attempt.cancel();
    this.end(error);
  }

  abort(reason: unknown): void {
    this.fail(cancelled(reason));
  }

  end(cause: BusError | undefined): void {
    if (this.ended) return;
    this.ended = true;
    const { transport } = this.side.context;
    const { terms, resource, trace } = this.#plan;
    const answer = this.#answer;
    const answered = this.#answered;
    this.#alarm.clear();
    for (const attempt of this.attempts) attempt.release();
    this.request.upload?.stop();
    if (terms.signal) transport.signals.delete(terms.signal, this);
    this.side.callEnded(this);
    const error = cause && callFailure(cause, { ...this.#origin(), resource }, this.#startedAt);
    if (trace) requestTracer.end(trace, answer && 'kind' in answer ? answer.statusCode : undefined, error);
    // An upload that fails after its answer has nobody else to tell. After a refusal, that is no news.
    const wasRefused = answer !== undefined && 'kind' in answer && answer.statusCode >= 400;
    if (error && wasRefused) return;
    if (error && answered) transport.onError(error, this.#origin());
    else if (answer instanceof SectionAssembler) answer.end(error);
    else if (error) this.#plan.reject(error);
  }

  #origin(): { subject: string; queue: string; partition: number } {
    return { subject: this.subject, queue: this.queue.name, partition: this.partition };
  }

  #attempt(id: string, now: number): void {
    const attempt = new Attempt(this, id);
    this.attempts = this.attempts.length === 0 ? [attempt] : [...this.attempts, attempt];
    attempt.publish(now);
  }

  #drop(attempt: Attempt): void {
    this.attempts = this.attempts.filter((each) => each !== attempt);
    attempt.release();
  }

  #resolve(answer: ResponsePacket | SectionAssembler, headers: Headers | undefined): void {
    const { trace, owner } = this.#plan;
    this.#answer = answer;
    if ('kind' in answer) return this.#plan.resolve(responseResult(answer, headers, !!owner));
    if (trace) requestTracer.streamOpened(trace);
    this.#plan.resolve(streamResult(answer.sections, headers, !!owner));
  }

  #settle(outcome: Outcome): void {
    if (outcome instanceof BusError) return this.end(outcome);
    this.#resolve(outcome, undefined);
    this.end(undefined);
  }

  /** From a peer that sends no signs of life, silence is all that shows a death. */
  #failAsLost(error: BusError): void {
    this.#plan.owner?.reached('may have run');
    this.fail(error);
  }

  #retryLater(outcome: Outcome | undefined): void {
    const now = performance.now();
    const failures = (this.#retrying?.failures ?? 0) + 1;
    this.#retrying = { failures, at: now + backoff(failures), outcome: outcome ?? this.#retrying?.outcome };
    this.#alarm.set(Math.min(this.#dueAt(), this.#retrying.at), now);
  }

  #dueAt(): number {
    const idleUntil = this.#lastProgress + this.#plan.terms.idleTimeout;
    return this.#answered ? idleUntil : Math.min(this.#deadline, idleUntil);
  }

  /** Packets do not move the alarm; it finds out when it rings whether there were any. */
  #checkTime(): void {
    const now = performance.now();
    const [first] = this.attempts;
    if (first?.holdsHandler || this.request.upload?.awaitsSource) this.#lastProgress = now;
    const dueAt = this.#dueAt();
    const retrying = this.#retrying;
    const lastOutcome = first ? undefined : retrying?.outcome;
    if (lastOutcome && now >= (dueAt === Infinity ? this.#firstFailure! + RETRY_LIMIT_MS : dueAt))
      return this.#settle(lastOutcome);
    if (now >= dueAt) {
      const isStream = this.#answer instanceof SectionAssembler;
      const isOver = now >= this.#deadline;
      const { timeout, idleTimeout } = this.#plan.terms;
      const cause = new Error(
        isOver
          ? `the answer was not complete within the timeout of ${Math.round(timeout)} ms`
          : `nothing came within the idleTimeout of ${idleTimeout} ms`,
      );
      const error = new BusError('TIMEOUT', isStream && isOver ? STREAM_EXPIRED : WAIT_EXPIRED, { cause });
      return isStream && !isOver && !first?.showsLife ? this.#failAsLost(error) : this.fail(error);
    }
    if (retrying && now >= retrying.at) {
      if (!this.side.retryBudget.spend(this.subject, now)) return this.#retryLater(undefined);
      retrying.at = Infinity;
      if (this.#plan.trace) requestTracer.retried(this.#plan.trace);
      this.#attempt(this.side.nextId(), now);
    }
    if (!this.ended) this.#alarm.set(Math.min(dueAt, this.#retrying?.at ?? Infinity), now);
  }
}
