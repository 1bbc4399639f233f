import { Alarm } from '../../async/alarm.js';
import type { ResponsePacket } from '../../codec/packet.js';
import type { RequestInput } from '../../codec/request.js';
import { BusError, callFailure } from '../../errors.js';
import { SectionAssembler } from '../../sections/section-assembler.js';
import { cancelled, type CallTerms, type Retry } from '../../transport/call-options.js';
import { noResponders } from '../../transport/headers.js';
import type { Queue } from '../options.js';
import { responseResult, streamResult, type Result } from '../result.js';
import type { RetryMark } from '../retry-mark.js';
import { requestTracer, type ExchangeEvent } from '../tracing.js';
import { Attempt } from './attempt.js';
import type { OutgoingRequest } from './outgoing-request.js';
import type { Requester } from './requester.js';
import { backoff } from './retry.js';

export interface CallPlan {
  readonly queue: Queue;
  readonly partition: number;
  readonly resource: string;
  readonly request: OutgoingRequest;
  readonly terms: CallTerms;
  readonly retry: Retry;
  readonly trace: ExchangeEvent<RequestInput> | undefined;
  resolve(result: Result): void;
  reject(error: BusError): void;
}

const WAIT_EXPIRED = 'NextMsg failed: Timeout expired';
const STREAM_EXPIRED = 'sectioned communication is terminated: Timeout expired';
/** How long a call without any timeout is retried, from its first failure. */
const RETRY_LIMIT_MS = 30_000;
/** The ticks after which an idempotent request that nobody claims is sent again; then twice as many, and so on. */
const UNHEARD_TICKS = 5;

/**
 * One call of `sendRequest2`, through as many attempts as its `retry` allows. It owns the timer,
 * the abort listener and the upload's source.
 */
export class Call {
  readonly requester: Requester;
  readonly queue: Queue;
  readonly partition: number;
  readonly subject: string;
  readonly request: OutgoingRequest;
  readonly trace: CallPlan['trace'];
  readonly deadline: number;
  /** More than one only while an unclaimed request may yet be answered by a slow peer that takes no probes. */
  attempts: Attempt[] = [];
  ended = false;
  readonly #plan: CallPlan;
  readonly #alarm = new Alarm(() => this.#checkTime());
  readonly #startedAt = performance.now();
  #lastProgress = this.#startedAt;
  /** What the application has been given. */
  #answer: ResponsePacket | SectionAssembler | undefined;
  #retrying: { failures: number; at: number; outcome: BusError | ResponsePacket | undefined } | undefined;
  #firstFailure: number | undefined;
  #unheardTicks = 0;
  #unheardLimit = UNHEARD_TICKS;

  constructor(requester: Requester, plan: CallPlan) {
    this.requester = requester;
    this.queue = plan.queue;
    this.partition = plan.partition;
    this.subject = plan.queue.name + plan.partition;
    this.request = plan.request;
    this.trace = plan.trace;
    this.deadline = this.#startedAt + plan.terms.timeout;
    this.#plan = plan;
  }

  /** Whether it gives up on a handler that is silent before its answer, rather than wait for its timeout. */
  get wary(): boolean {
    return this.deadline === Infinity || this.#plan.retry === 'idempotent';
  }

  start(id: string): void {
    const { signal } = this.#plan.terms;
    if (signal) this.requester.signals.add(signal, this);
    this.#alarm.set(this.#dueAt(), this.#startedAt);
    this.#attempt(id, this.#startedAt);
  }

  /** Gives the application its result. */
  deliver(attempt: Attempt, answer: ResponsePacket | SectionAssembler, headers: Headers | undefined): void {
    this.commit(attempt);
    this.requester.retryBudget.earn(this.subject, this.#retrying !== undefined);
    this.#resolve(answer, headers);
  }

  /** From now on only this attempt counts. */
  commit(attempt: Attempt): void {
    if (!this.#retrying) return;
    this.#retrying.at = Infinity;
    for (const other of this.attempts.filter((each) => each !== attempt)) {
      other.cancel();
      this.#drop(other);
    }
  }

  mayRetry(mark: RetryMark | undefined): boolean {
    const { retry } = this.#plan;
    const allowed = mark !== undefined && (retry === mark || retry === 'idempotent');
    return allowed && this.#answer === undefined && !this.request.upload?.begun;
  }

  /** @param outcome What the application gets if there is no further attempt. */
  attemptFailed(attempt: Attempt, outcome: BusError | ResponsePacket, mark: RetryMark | undefined): void {
    if (this.ended || !this.attempts.includes(attempt)) return;
    if (!this.mayRetry(mark)) return this.#settle(outcome);
    this.#firstFailure ??= performance.now();
    const wasLatest = attempt === this.attempts.at(-1);
    this.#drop(attempt);
    if (wasLatest || this.attempts.length === 0) this.#retryLater(outcome);
  }

  /** Why nobody took the request. */
  unserved(): BusError {
    const { upload } = this.request;
    if (!upload) return noResponders(this.subject);
    const nobody = `nobody who serves ${this.subject} takes`;
    const cause =
      'that needs version 2 of the extension, which Go and ibus-nats 1.0 do not speak, and a service without uploads: false';
    if (upload.hasSource)
      return new BusError('NO_RESPONDERS', `${nobody} an upload, if anybody serves it: ${cause}`);
    const { maxPayload } = this.requester.context.transport;
    const size = `a body of ${upload.body.length} bytes is too large for the server's max_payload of ${maxPayload}`;
    return new BusError('TOO_LARGE', `${size}, and ${nobody} it in frames: ${cause}`);
  }

  tick(linkClear: boolean): void {
    for (const attempt of this.attempts) if (!this.ended) attempt.tick(linkClear);
    const waits = this.attempts.length > 0 && (this.#retrying?.at ?? Infinity) === Infinity;
    if (this.ended || !linkClear || !waits || !this.mayRetry('idempotent')) return;
    if (!this.attempts.every((attempt) => attempt.unheard) || ++this.#unheardTicks < this.#unheardLimit)
      return;
    this.#unheardLimit *= 2;
    this.#retryLater(undefined);
  }

  noteProgress(): void {
    const { timeout, idleTimeout } = this.#plan.terms;
    if (idleTimeout < timeout) this.#lastProgress = performance.now();
  }

  /** Ends the call from our side, and tells the handler if there is a way to. */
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
    const { signals, calls, context } = this.requester;
    const { terms, resource } = this.#plan;
    const answer = this.#answer;
    const answerEnded = this.attempts[0]?.ended === true || (answer && !(answer instanceof SectionAssembler));
    this.#alarm.clear();
    for (const attempt of this.attempts) attempt.release();
    this.request.upload?.stop();
    if (terms.signal) signals.delete(terms.signal, this);
    calls.delete(this);
    const error = cause && callFailure(cause, { ...this.#origin(), resource }, this.#startedAt);
    if (this.trace)
      requestTracer.end(this.trace, answer && 'kind' in answer ? answer.statusCode : undefined, error);
    // An upload that fails after its answer has nobody else to tell.
    if (error && answerEnded) context.transport.onError(error, this.#origin());
    else if (answer instanceof SectionAssembler) answer.end(error);
    else if (error) this.#plan.reject(error);
  }

  #origin(): { subject: string; queue: string; partition: number } {
    return { subject: this.subject, queue: this.queue.name, partition: this.partition };
  }

  #attempt(id: string, now: number): void {
    const attempt = new Attempt(this, id);
    this.attempts = [...this.attempts, attempt];
    attempt.publish(now);
  }

  #drop(attempt: Attempt): void {
    this.attempts = this.attempts.filter((each) => each !== attempt);
    attempt.release();
  }

  #resolve(answer: ResponsePacket | SectionAssembler, headers: Headers | undefined): void {
    this.#answer = answer;
    if ('kind' in answer) return this.#plan.resolve(responseResult(answer, headers));
    if (this.trace) requestTracer.streamOpened(this.trace);
    this.#plan.resolve(streamResult(answer.sections, headers));
  }

  #settle(outcome: BusError | ResponsePacket): void {
    if (outcome instanceof BusError) return this.end(outcome);
    this.#resolve(outcome, undefined);
    this.end(undefined);
  }

  #retryLater(outcome: BusError | ResponsePacket | undefined): void {
    const now = performance.now();
    const failures = (this.#retrying?.failures ?? 0) + 1;
    this.#retrying = { failures, at: now + backoff(failures), outcome: outcome ?? this.#retrying?.outcome };
    this.#unheardTicks = 0;
    this.#alarm.set(Math.min(this.#dueAt(), this.#retrying.at), now);
  }

  #dueAt(): number {
    return Math.min(this.deadline, this.#lastProgress + this.#plan.terms.idleTimeout);
  }

  /** Packets do not move the alarm; it finds out when it rings whether there were any. */
  #checkTime(): void {
    const now = performance.now();
    if (this.attempts[0]?.holdsHandler || this.request.upload?.awaitsSource) this.#lastProgress = now;
    const dueAt = this.#dueAt();
    const retrying = this.#retrying;
    const lastOutcome = this.attempts.length === 0 ? retrying?.outcome : undefined;
    if (lastOutcome && now >= (dueAt === Infinity ? this.#firstFailure! + RETRY_LIMIT_MS : dueAt))
      return this.#settle(lastOutcome);
    if (now >= dueAt) {
      const streaming = this.#answer instanceof SectionAssembler && now >= this.deadline;
      return this.fail(new BusError('TIMEOUT', streaming ? STREAM_EXPIRED : WAIT_EXPIRED));
    }
    if (retrying && now >= retrying.at) {
      if (!this.requester.retryBudget.spend(this.subject, now)) return this.#retryLater(undefined);
      retrying.at = Infinity;
      if (this.trace) requestTracer.retried(this.trace);
      this.#attempt(this.requester.nextId(), now);
    }
    if (!this.ended) this.#alarm.set(Math.min(dueAt, this.#retrying?.at ?? Infinity), now);
  }
}
