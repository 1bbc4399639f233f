import { Timer } from '../../async/timer.js';
import { RETRY_LIMIT_MS } from '../../async/retry-budget.js';
import type { SignalWatch } from '../../async/signal-watch.js';
import { telemetry, type Observation } from '../../bus/telemetry.js';
import { BusError, callFailure, type Reach } from '../../errors.js';
import { allowsRetry, cancelled } from '../../transport/call-options.js';
import type { KeyedLines } from '../keyed-lines.js';
import type { StreamMethod, UnaryMethod } from '../method.js';
import { through, type Middleware } from '../middleware.js';
import { fromStatus, isUnavailable, resumeFailed, RpcError } from '../rpc-error.js';
import { isPending } from '../schema.js';
import { isHandOver } from '../wire.js';
import { outputOf, receivedError, type Handling } from './answers.js';
import { fixedHeaders, headersOfAttempt, type CallHeaders, type HeaderValues } from './call-headers.js';
import type { ClientContext, ClientOptions } from './client-types.js';
import type { Reader } from './cold-stream.js';
import { Delivery } from './delivery.js';
import type { PreparedCall } from './prepared-call.js';
import { RetryClock } from './retry-clock.js';
import type { Attempt, AttemptListener, Transport } from './transport.js';

/** What the calls of one client share. */
export interface ClientPlan {
  readonly transport: Transport;
  readonly queue: string;
  readonly handling: Handling;
  readonly defaults: ClientOptions;
  readonly headers: CallHeaders;
  readonly use: readonly Middleware<ClientContext>[];
  /** Ordered calls leave one at a time. Otherwise a retry, or a second instance, would let one overtake. */
  readonly lines: KeyedLines<bigint>;
  readonly signals: SignalWatch;
}

/**
 * The owner of one call of a contract, or of one reading of a stream, over the bus or over HTTP. It has
 * the call's deadline, cancellation, turn in line, headers, retries, cursor and span. Its transport makes
 * one attempt at a time. It is always doing one thing: waiting, or following an attempt.
 */
export class ContractCall implements AttemptListener {
  readonly #plan: ClientPlan;
  readonly #call: PreparedCall;
  /** Absent for a unary method. It has the stream's place. */
  readonly #delivery: Delivery | undefined;
  readonly #reader: Reader<unknown> | undefined;
  readonly #startedAt = performance.now();
  #deadline: number;
  /** Why the call must end, once it must. */
  #stopped: BusError | undefined;
  /** What `fail` has to break off: the attempt under way, or a wait. */
  #current: { cancel(error: BusError): void } | undefined;
  /** The last attempt whose headers the application has heard. */
  #told: Attempt | undefined;
  #attempts = 0;
  #admitted = false;
  #hasTurn = false;
  #ctx: { -readonly [Key in keyof ClientContext]: ClientContext[Key] } | undefined;
  #observation: Observation | undefined;
  #status: number | undefined;

  constructor(plan: ClientPlan, call: PreparedCall, reader: Reader<unknown> | undefined) {
    this.#plan = plan;
    this.#call = call;
    this.#reader = reader;
    this.#delivery = reader && new Delivery(call, call.method as StreamMethod, plan.handling, reader);
    this.#deadline = this.#deadlineFrom(this.#startedAt);
  }

  /** Resolves with a unary method's output, or at the end of a stream. */
  async run(): Promise<unknown> {
    let failure: unknown;
    try {
      this.#begin();
      if (this.#call.method.ordered && !(this.#hasTurn = this.#plan.lines.enter(this.#key, 1)))
        await this.#waitForTurn();
      return await (this.#plan.use.length === 0 ? this.#tryUntilAnswered() : this.#throughMiddleware());
    } catch (error) {
      throw (failure = error);
    } finally {
      this.#end(failure);
    }
  }

  /** A signal has aborted, or the reader has left. */
  abort(reason: unknown): void {
    this.fail(cancelled(reason));
  }

  fail(error: BusError): void {
    if (this.#stopped) return;
    this.#stopped = error;
    this.#current?.cancel(error);
    this.#reader?.stop(error);
  }

  taken(): void {
    const { budget } = this.#plan.transport.calls;
    // A closing bus lets a stream be served, but not move: it could go on for ever.
    if (this.#delivery) this.#admitted = false;
    if (!budget.isFull) budget.earn(this.#subject, this.#attempts > 1);
  }

  #begin(): void {
    const { transport, queue, signals } = this.#plan;
    const { name, options, headers } = this.#call;
    this.#observation = telemetry.observer?.start({
      system: 'ibus',
      side: 'client',
      service: queue,
      method: name,
      declared: true,
      partition: transport.partitionOf(this.#call),
      header: fixedHeaders(this.#plan.headers, headers),
    });
    this.#admitted = transport.calls.isOpen();
    this.#reader?.belongTo(this);
    for (const signal of [options.signal, options.parent?.signal]) {
      if (signal?.aborted) this.abort(signal.reason);
      else if (signal) signals.add(signal, this);
    }
    if (this.#stopped) throw this.#withFacts(this.#stopped);
  }

  #end(error: unknown): void {
    const { transport, signals } = this.#plan;
    const { options, upload } = this.#call;
    this.#leaveLine();
    if (this.#ctx) transport.calls.delete(this);
    if (options.signal) signals.delete(options.signal, this);
    if (options.parent) signals.delete(options.parent.signal, this);
    upload?.letGo();
    if (this.#passesOnHandOver(error)) this.#observation?.end(undefined, cancelled(error));
    else if (error === undefined) this.#observation?.end(this.#status, undefined);
    else this.#observation?.end(error instanceof RpcError ? error.status : undefined, error);
  }

  /** A gateway's client resumes by itself, so to the gateway a hand-over is an ordinary end. */
  #passesOnHandOver(error: unknown): boolean {
    if (!this.#call.relay?.onFailure || !this.#call.resumable) return false;
    return error instanceof RpcError
      ? isHandOver(error as RpcError)
      : error instanceof BusError && error.code === 'CLOSED';
  }

  #waitForTurn(): Promise<void> {
    const { name, body = '' } = this.#call;
    return this.#wait('behind earlier calls with its key', (resolve) => {
      const stepOut = this.#plan.lines.join(this.#key, body.length, () => {
        this.#hasTurn = true;
        resolve();
      });
      if (stepOut) return stepOut;
      throw Object.assign(fromStatus(503, 'too many calls with this key are waiting'), { method: name });
    });
  }

  #leaveLine(): void {
    if (this.#hasTurn) this.#plan.lines.leave(this.#key);
    this.#hasTurn = false;
  }

  /** Middleware's own time does not count: each `next` gets what was left of the timeout when it began. */
  async #throughMiddleware(): Promise<unknown> {
    const { name, method, input, headers, options, upload, resumable } = this.#call;
    const waitedMs = performance.now() - this.#startedAt;
    const ctx = (this.#ctx = {
      method: name,
      meta: method.meta,
      input,
      headers: new Headers(fixedHeaders(this.#plan.headers, headers)),
      responseHeaders: new Headers(),
      signal: this.#reader?.signal ?? options.signal ?? options.parent?.signal,
    });
    let output: unknown;
    const next = async (): Promise<void> => {
      this.#deadline = this.#deadlineFrom(performance.now() - waitedMs);
      this.#plan.transport.calls.delete(this);
      output = await this.#tryUntilAnswered();
    };
    const mayRepeat = (): boolean => !upload?.usedUp && (resumable || !this.#delivery?.delivered);
    await new Promise((resolve, reject) => {
      // Until it calls `next`, middleware has nothing to unwind, and must not keep a cancelled call waiting.
      this.#current = { cancel: (error) => reject(this.#withFacts(error)) };
      this.#plan.transport.calls.add(this);
      through(this.#plan.use, ctx, next, mayRepeat).then(resolve, reject);
    });
    return output;
  }

  async #tryUntilAnswered(): Promise<unknown> {
    const { handling } = this.#plan;
    const call = this.#call;
    const delivery = this.#delivery;
    let clock: RetryClock | undefined;
    for (;;) {
      const headers = headersOfAttempt(this.#plan.headers, call.headers, this.#ctx?.headers);
      if (delivery && this.#attempts > 0) await delivery.prepareToResume();
      const attempt = this.#start(isPending(headers) ? await this.#waitForHeaders(headers) : headers);
      const startedAt = delivery || clock ? performance.now() : this.#startedAt;
      try {
        const { value, items } = await attempt.reply;
        this.#answerBegan(attempt);
        if (items && delivery) return await delivery.deliver(items);
        const output = outputOf(value, call.method as UnaryMethod, handling);
        const result = isPending(output) ? await output : output;
        this.#status = value ? 200 : 204;
        return result;
      } catch (thrown) {
        const error = await receivedError(thrown, call, handling);
        const reach = attempt.reachOf(thrown);
        const mayRetry = this.#mayRetry(error, reach);
        if (delivery?.endAttempt(error) && !this.#stopped) continue;
        call.relay?.onFailure?.(reach, attempt.wasTaken);
        if (!mayRetry || call.relay?.onFailure) throw this.#giveUp(error, attempt);
        clock ??= new RetryClock(this.#retryLimit());
        const wasServed =
          delivery?.progressed || (call.resumable && attempt.wasTaken && reach !== 'answered');
        if (wasServed) clock.served(startedAt, delivery?.progressed === true);
        // One that has timed out was unserved all along.
        else
          clock.failed(error instanceof BusError && error.code === 'TIMEOUT' ? startedAt : performance.now());
        if (!(await this.#waitToRetry(clock, error))) throw this.#giveUp(error, attempt);
      }
    }
  }

  #start(headers: HeaderValues | undefined): Attempt {
    if (this.#stopped) throw this.#withFacts(this.#stopped);
    const { upload, options } = this.#call;
    const timeout = this.#deadline - performance.now();
    if (timeout <= 0 && options.parent) throw this.#timedOut("before it was sent, by its parent's deadline");
    const from = this.#delivery?.begin();
    const attempt = this.#plan.transport.start(this.#call, {
      number: ++this.#attempts,
      headers: this.#observation?.propagate(headers) ?? headers,
      cursor: from?.cursor,
      delivered: from?.delivered ?? 0,
      upload: upload?.lend(),
      timeout: Math.max(timeout, 1),
      admitted: this.#admitted,
      observation: this.#observation,
      listener: this,
    });
    this.#current = attempt;
    this.#delivery?.follow(attempt);
    return attempt;
  }

  /** Once a stream has opened, the service holds the line. The reader may be slow, or make calls of its own. */
  #answerBegan(attempt: Attempt): void {
    if (this.#delivery) {
      this.#leaveLine();
      this.#observation?.streamOpened();
    }
    this.#tellHeaders(attempt);
  }

  #tellHeaders(attempt: Attempt): void {
    const { onHeaders } = this.#call.options;
    const headers = (onHeaders ?? this.#ctx) && this.#told !== attempt ? attempt.headers : undefined;
    if (!headers) return;
    this.#told = attempt;
    if (this.#ctx) this.#ctx.responseHeaders = headers;
    onHeaders?.(headers);
  }

  #mayRetry(error: unknown, reach: Reach): boolean {
    const { method, retry, resumable, upload } = this.#call;
    if (this.#stopped || upload?.usedUp) return false;
    if (!resumable) return allowsRetry(retry, reach) && !this.#delivery?.delivered;
    return reach !== 'answered' || isUnavailable(error, method);
  }

  /** Attempts share the timeouts. */
  #retryLimit(): number {
    const { options, resumable } = this.#call;
    const resumeFor = this.#delivery && (options.resumeFor ?? this.#plan.defaults.resumeFor);
    const usual = resumable || this.#deadline === Infinity ? RETRY_LIMIT_MS : Infinity;
    return resumeFor ?? Math.min(options.idleTimeout ?? Infinity, usual);
  }

  /** Resolves to true when the next attempt is due, or to false if there is to be none. */
  async #waitToRetry(clock: RetryClock, error: unknown): Promise<boolean> {
    const { name, options } = this.#call;
    let now = performance.now();
    let dueAt = clock.nextTryAt(now);
    if (now >= clock.lastTryAt || dueAt >= this.#deadline) return false;
    await this.#delivery?.checkResumable(error);
    this.#observation?.retried();
    const event = { method: name, attempt: this.#attempts, error: error as Error };
    for (const { onRetry } of [this.#plan.defaults, options]) {
      const told: unknown = onRetry?.(event);
      if (isPending(told)) told.then(undefined, (reason) => this.abort(reason));
    }
    while (!clock.isFresh) {
      await this.#sleepUntil(dueAt);
      now = performance.now();
      if (now >= clock.lastTryAt || this.#plan.transport.calls.budget.spend(this.#subject, now)) break;
      clock.putOff();
      if ((dueAt = clock.nextTryAt(now)) >= this.#deadline) return false;
    }
    return true;
  }

  /** What the application gets for the failure of the last attempt. */
  #giveUp(error: unknown, attempt: Attempt): unknown {
    attempt.cancel(cancelled(error));
    this.#tellHeaders(attempt);
    if (error instanceof BusError && error.elapsedMs !== undefined && this.#attempts > 1)
      return Object.assign(error, { elapsedMs: Math.round(performance.now() - this.#startedAt) });
    // The service has taken the same input before, so it is the cursor that it does not know, such as a tuple.
    const refusesCursor =
      error instanceof RpcError && error.code === 'INVALID_INPUT' && this.#delivery?.place.hasMovedToTuple;
    return refusesCursor
      ? Object.assign(resumeFailed(error.message, error), { method: this.#call.name })
      : error;
  }

  #waitForHeaders(headers: PromiseLike<HeaderValues>): Promise<HeaderValues> {
    const dueAt = Math.min(this.#deadline, performance.now() + this.#retryLimit());
    return this.#wait(
      'waiting for its headers',
      (resolve, reject) => void headers.then(resolve, reject),
      dueAt,
    );
  }

  #sleepUntil(dueAt: number): Promise<void> {
    return this.#wait('between two attempts', (resolve) => {
      const timer = new Timer(resolve);
      timer.set(dueAt);
      return () => timer.clear();
    });
  }

  /**
   * Every wait between attempts goes through here, so that the deadline and `fail` end it, and a closing bus waits for it.
   * @param begin May return the function that calls the wait off.
   */
  #wait<T = void>(
    where: string,
    begin: (resolve: (value: T) => void, reject: (error: unknown) => void) => (() => void) | undefined,
    dueAt = this.#deadline,
  ): Promise<T> {
    const { calls } = this.#plan.transport;
    const timer = new Timer(() => this.#current?.cancel(this.#timedOut(where)));
    return new Promise<T>((resolve, reject) => {
      const callOff = begin(resolve, reject);
      const cancel = (error: BusError): void => {
        callOff?.();
        reject(this.#withFacts(error));
      };
      this.#current = { cancel };
      if (this.#stopped) return cancel(this.#stopped);
      timer.set(dueAt);
      calls.add(this);
    }).finally(() => {
      timer.clear();
      calls.delete(this);
    });
  }

  #deadlineFrom(start: number): number {
    const { timeout, options } = this.#call;
    const parentDeadline = options.parent?.deadline;
    if (parentDeadline === undefined) return start + timeout;
    return Math.min(start + timeout, performance.now() + parentDeadline - Date.now());
  }

  #timedOut(where: string): BusError {
    return this.#withFacts(new BusError('TIMEOUT', `the call timed out ${where}`));
  }

  #withFacts(error: BusError): BusError {
    return callFailure(error, { queue: this.#plan.queue, resource: this.#call.name }, this.#startedAt);
  }

  get #key(): bigint {
    return BigInt(this.#call.wsid ?? 0);
  }

  /** Names the call's share of the retry budget. */
  get #subject(): string {
    return `${this.#plan.queue}${this.#plan.transport.partitionOf(this.#call) ?? ''}`;
  }
}
