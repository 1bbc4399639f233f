import type { AsyncResource } from 'node:async_hooks';
import { Alarm } from '../../async/alarm.js';
import { freshScope } from '../../async/scope.js';
import { NO_BYTES } from '../../codec/bytes.js';
import type { Control } from '../../codec/control.js';
import type { Offer } from '../../codec/offer.js';
import type { HeaderList } from '../../codec/frame.js';
import type { ReceivedRequest } from '../../codec/request-decoder.js';
import type { Request } from '../../codec/request.js';
import { BusError, StatusError, toBusError } from '../../errors.js';
import type { ResultSender } from '../../sections/result-sender.js';
import { DEFAULT_TIMEOUT_MS } from '../../transport/call-options.js';
import type { RequestHandler } from '../handler.js';
import type { ExchangeLog } from '../packet-log.js';
import { handleTracer, type ExchangeEvent } from '../tracing.js';
import type { Dispatcher } from './dispatcher.js';
import { Context, createSender } from './handler-tools.js';
import type { Partition } from './partition.js';
import { callerSilent } from './open-sender.js';
import { shedSharedMemory, weightOf } from './request-weight.js';
import { Responder } from './responder.js';
import { UploadReader } from './upload-reader.js';

export interface Arrival {
  /** Names the exchange in the management API. */
  readonly serial: number;
  readonly partition: Partition;
  readonly reply: string;
  /** Absent if it could not be decoded. */
  readonly request: ReceivedRequest | undefined;
  readonly offer: Offer | undefined;
  /** The request as it came. */
  readonly data: Uint8Array;
  readonly log: ExchangeLog | undefined;
}

/** Bounds the wait for a handler that has returned, where no deadline or cancellation ever would. */
const LATE_ANSWER_MS = 5 * 60_000;

/** The handler's side of one request. It owns the deadline's timer and the abort signal. */
export class Exchange {
  readonly dispatcher: Dispatcher;
  readonly serial: number;
  readonly partition: Partition;
  readonly reply: string;
  readonly request: ReceivedRequest | undefined;
  readonly offer: Offer | undefined;
  readonly log: ExchangeLog | undefined;
  readonly responder: Responder;
  /** Receives what follows the request, if anything does. */
  readonly upload: UploadReader | undefined;
  /** On the `performance.now()` clock, like `deadline`. */
  readonly receivedAt = performance.now();
  readonly deadline: number;
  stage: 'arrived' | 'waiting' | 'turn' | 'after turn' = 'arrived';
  handlerRunning = false;
  /** What it counts against the service's backlog while it waits. */
  weight = 0;
  /** Let go of as soon as the request starts or waits, since it pins a chunk of the socket. */
  #data: Uint8Array;
  readonly trace: ExchangeEvent<Request | undefined> | undefined;
  #scope: AsyncResource | undefined;
  #streaming = false;
  #uploadError: BusError | undefined;
  #alarm: Alarm | undefined;
  #abort: AbortController | undefined;

  constructor(dispatcher: Dispatcher, arrival: Arrival) {
    this.dispatcher = dispatcher;
    this.serial = arrival.serial;
    this.partition = arrival.partition;
    this.reply = arrival.reply;
    this.request = arrival.request;
    this.offer = arrival.offer;
    this.#data = arrival.data;
    this.log = arrival.log;
    this.deadline = this.receivedAt + (this.offer?.remainingMs ?? Infinity);
    this.responder = new Responder(this);
    this.upload = this.offer?.follows && new UploadReader(this, this.offer.windowBytes);
    if (this.request && this.offer?.follows?.upload) this.request.upload = this.upload?.upload;
    if (handleTracer.active)
      this.trace = handleTracer.start(dispatcher.queue.name, this.partition.number, this.request);
  }

  /** Made on first use: most handlers never ask, and it costs more than the rest of an exchange. */
  get signal(): AbortSignal {
    // After a pause of the process, the handler may get to run before the lease's timer.
    this.partition.gate?.mayStart();
    this.#abort ??= new AbortController();
    if (this.responder.abortReason) this.#abort.abort(this.responder.abortReason);
    return this.#abort.signal;
  }

  /** Whether the handler has been called. */
  get ran(): boolean {
    return this.#scope !== undefined;
  }

  /** Whether it still has business with its caller: the answer, or an upload that the handler may read on. */
  get open(): boolean {
    const { upload } = this;
    return (
      !this.responder.done ||
      (upload !== undefined && (upload.reading || (this.handlerRunning && !upload.ended)))
    );
  }

  /** Whether a stop should wait for it: while it is open, a source is cleaning up, or its handler is at work and not aborted. */
  get underWay(): boolean {
    return (
      this.open ||
      this.responder.hasSources ||
      (this.handlerRunning && this.responder.abortReason === undefined)
    );
  }

  /** Takes its turn, which ends when the handler settles or opens a stream. */
  run(handler: RequestHandler): void {
    this.handlerRunning = true;
    this.stage = 'turn';
    this.#data = NO_BYTES;
    if (this.dispatcher.streamsFull) this.refuse(this.dispatcher.streamsFull);
    // Also a refusal that waits for the connection: it says that the handler has not run.
    if (this.responder.begun) return this.#settled();
    const bodyBytes = this.offer?.follows?.bodyBytes;
    if (bodyBytes) void this.#runWithBody(handler, bodyBytes);
    else this.#start(handler);
  }

  /** Sets `weight`, for a wait behind so many others. */
  weigh(backlog: number): number {
    this.weight = weightOf(this.#data);
    this.#data = NO_BYTES;
    shedSharedMemory(this.request as Request, backlog);
    return this.weight;
  }

  /** Answers 503 to a request that nothing has been done for. */
  refuse(message: string): void {
    this.responder.fail(new StatusError(503, message), 'safe');
  }

  openStream(headers: HeaderList | undefined): ResultSender {
    const { responder, dispatcher } = this;
    if (!responder.begun) {
      // Handlers that were started together may all open theirs later.
      if (dispatcher.streamsFull) responder.interrupt(new BusError('CLOSED', dispatcher.streamsFull));
      else this.#countStream();
    }
    const out = responder.openStream(headers);
    this.#endTurn(true);
    return out;
  }

  /** For an exchange that was not answered on the spot. */
  watchDeadline(): void {
    if (this.deadline === Infinity) return;
    this.#alarm = new Alarm(() => this.expire());
    this.#alarm.set(this.deadline);
  }

  expire(): void {
    this.responder.abandon(new BusError('TIMEOUT', "the caller's deadline has passed"));
  }

  control(control: Control): void {
    if (control.kind === 'cancel') this.responder.callerLeft();
    else this.responder.flow?.control?.(control);
  }

  tick(linkClear: boolean): void {
    const { responder, offer } = this;
    this.upload?.tick(linkClear);
    if (responder.flow) return responder.done ? undefined : responder.flow.tick?.(linkClear);
    // A short deadline frees the handler soon enough, and cannot mistake a busy caller for a dead one.
    const watched = offer?.version === 2 && offer.remainingMs > DEFAULT_TIMEOUT_MS && !responder.begun;
    if (watched && this.dispatcher.desk.hasLost(offer.id)) responder.interrupt(callerSilent(this));
  }

  stopUpload(reason: BusError): void {
    if (this.upload?.ended === false) this.#uploadError = reason;
    this.upload?.stop(reason);
    this.review();
  }

  /** Whether a throw only echoes the failure of the upload, after the answer. */
  isUploadError(thrown: unknown): boolean {
    return this.responder.ended && thrown !== undefined && thrown === this.#uploadError;
  }

  /** Lets go of what it no longer needs. */
  review(): void {
    this.partition.gate?.release(this);
    if (this.open) return;
    this.#alarm?.clear();
    this.upload?.decline();
    this.dispatcher.release(this);
  }

  report(error: unknown): void {
    const { dispatcher, partition, request } = this;
    const { subject, number } = partition;
    dispatcher.context.transport.onError(error, {
      subject,
      queue: dispatcher.queue.name,
      partition: number,
      request,
    });
  }

  aborted(reason: BusError): void {
    this.stopUpload(reason);
    if (!this.ran) this.dispatcher.bodies.free(this);
    this.#scope?.runInAsyncScope(() => this.#abort?.abort(reason));
  }

  answerEnded(): void {
    if (this.#streaming) this.dispatcher.openStreams--;
    if (this.stage === 'waiting') this.partition.withdraw(this);
    this.dispatcher.onEnded(this);
    if (this.trace) handleTracer.end(this.trace, this.responder.response?.statusCode, this.responder.error);
  }

  /** The body is fetched within the turn, so that the partition keeps its order. */
  async #runWithBody(handler: RequestHandler, size: number): Promise<void> {
    const { responder, dispatcher, upload, request } = this;
    try {
      await dispatcher.bodies.reserve(this, size);
      if (!responder.begun) request!.body = await upload!.readBody(size);
    } catch (error) {
      if (!responder.begun) responder.reject(toBusError(error, 'TOO_LARGE'));
    }
    this.partition.gate?.mayStart();
    if (responder.begun) this.#settled();
    else this.#start(handler);
  }

  #start(handler: RequestHandler): void {
    this.#scope = freshScope();
    this.#scope.runInAsyncScope(() => {
      if (this.trace) handleTracer.around(this.trace, () => this.#call(handler));
      else this.#call(handler);
    });
  }

  #call(handler: RequestHandler): void {
    let outcome: void | Promise<void> = undefined;
    try {
      outcome = handler(new Context(this), createSender(this), this.request as Request);
    } catch (error) {
      this.responder.fail(error);
    }
    if (outcome === undefined) return this.#settled();
    Promise.resolve(outcome).then(
      () => this.#settled(),
      (error: unknown) => {
        this.responder.fail(error);
        this.#settled();
      },
    );
  }

  #countStream(): void {
    this.#streaming = true;
    this.dispatcher.openStreams++;
    if (this.trace) handleTracer.streamOpened(this.trace);
  }

  #endTurn(inHandler: boolean): void {
    if (this.stage !== 'turn') return;
    this.stage = 'after turn';
    if (this.upload) this.dispatcher.bodies.free(this);
    this.partition.turnEnded(inHandler);
  }

  #settled(): void {
    this.handlerRunning = false;
    this.responder.handlerSettled();
    this.review();
    this.#endTurn(false);
    if (this.offer || this.responder.begun) return;
    this.#alarm = new Alarm(() => {
      if (this.responder.begun) return;
      this.responder.fail(
        new BusError('TIMEOUT', 'the handler returned five minutes ago and has not answered'),
      );
    });
    this.#alarm.set(performance.now() + LATE_ANSWER_MS);
  }
}
