import { Alarm } from '../../async/alarm.js';
import { quietRejection, READY } from '../../async/promises.js';
import { afterAllMicrotasks, reserveNextTurn } from '../../async/turns.js';
import type { Payload } from '../../codec/bytes.js';
import type { Control } from '../../codec/control.js';
import type { HeaderList } from '../../codec/frame.js';
import type { Offer } from '../../codec/offer.js';
import type { ResponsePacket } from '../../codec/packet.js';
import type { ReceivedRequest } from '../../codec/request-decoder.js';
import type { Request } from '../../codec/request.js';
import { BusError, disclose, reachOf, StatusError, toBusError } from '../../errors.js';
import { Silence } from '../../flow/silence.js';
import type { ResultSender } from '../../sections/result-sender.js';
import { SectionWriter, type WriterOwner } from '../../sections/section-writer.js';
import { SendGuard } from '../../sections/send-guard.js';
import { DEFAULT_TIMEOUT_MS } from '../../transport/call-options.js';
import type { ExchangeLog } from '../packet-log.js';
import type { RetryMark } from '../retry-mark.js';
import { handleTracer, type ExchangeEvent } from '../tracing.js';
import { AnswerWire, type Reply, type WireEvents } from './answer-wire.js';
import type { BodyBudget } from './body-budget.js';
import { broken, closed, responded, threwInStream, type Ending } from './endings.js';
import { checkTransition, isDecided, isSent, type ExchangeState } from './exchange-state.js';
import { HandlerRun } from './handler-run.js';
import { callerSilent } from './open-sender.js';
import type { Job, Partition } from './partition.js';
import { shedSharedMemory } from './request-weight.js';
import { textResponse } from './responses.js';
import type { ReturnAddress, ServingSide } from './serving-side.js';
import { UploadReader, type UploadEvents } from './upload-reader.js';

/** What an exchange needs of its service. */
export interface ExchangeHost extends ServingSide {
  readonly bodies: BodyBudget;
  openStreams: number;
  /** Why no stream can be opened now, if that is so. */
  readonly streamsFull: string | undefined;
  callHandler(exchange: Exchange): void | Promise<void>;
  hasLostCaller(id: string): boolean;
  /** Called once, when the last of the answer has been published, or never will be. */
  answered(exchange: Exchange): void;
  /** The exchange is no longer `open`. Called again as the rest of its work ends. */
  release(exchange: Exchange): void;
}

export interface Arrival extends ReturnAddress {
  /** Names the exchange in the management API. */
  readonly serial: number;
  readonly partition: Partition;
  /** Absent if it could not be decoded. */
  readonly request: ReceivedRequest | undefined;
}

/** Bounds the wait for a handler that has returned, where no deadline or cancellation ever would. */
const LATE_ANSWER_MS = 5 * 60_000;
const FORGOTTEN_PATIENCE = 3;

/**
 * The service's side of one request, as a machine with the states of `ExchangeState`. Every event
 * that ends the answer describes an `Ending`, and `#end` carries that out.
 */
export class Exchange implements Job, WireEvents, UploadEvents, WriterOwner {
  state: ExchangeState = 'arrived';
  /** Set from `flushing` on. */
  ending: Ending | undefined;
  readonly serial: number;
  readonly partition: Partition;
  readonly reply: string;
  readonly request: ReceivedRequest | undefined;
  readonly offer: Offer | undefined;
  readonly log: ExchangeLog | undefined;
  /** Receives what follows the request, if anything does. */
  readonly upload: UploadReader | undefined;
  /** On the `performance.now()` clock, like `deadline`. */
  readonly receivedAt = performance.now();
  readonly deadline: number;
  readonly #host: ExchangeHost;
  readonly #wire: AnswerWire;
  readonly #handler = new HandlerRun();
  readonly #trace: ExchangeEvent<Request | undefined> | undefined;
  #writer: SectionWriter | undefined;
  #guard: SendGuard | undefined;
  #alarm: Alarm | undefined;
  #leaveLine: (() => void) | undefined;
  /** Since the caller last asked after it. */
  #unprobed: Silence | undefined;
  #hasTurn = false;
  #countsAsStream = false;

  constructor(host: ExchangeHost, { serial, partition, reply, request, offer, log }: Arrival) {
    this.#host = host;
    this.serial = serial;
    this.partition = partition;
    this.reply = reply;
    this.request = request;
    this.offer = offer;
    this.log = log;
    this.deadline = this.receivedAt + (offer?.remainingMs ?? Infinity);
    this.#wire = new AnswerWire(host, this, this);
    this.upload = offer?.follows && new UploadReader(host, offer, this.#wire, this);
    if (request && offer?.follows?.upload) request.upload = this.upload?.upload;
    if (handleTracer.active) this.#trace = handleTracer.start(host.queue.name, partition.number, request);
  }

  get signal(): AbortSignal {
    // After a pause of the process, the handler may get to run before the lease's timer.
    this.partition.gate?.mayStart();
    return this.#handler.signal;
  }

  get guard(): SendGuard {
    return (this.#guard ??= new SendGuard((error) => this.fail(error)));
  }

  get maxBufferedBytes(): number {
    return this.#host.context.limits.maxBufferedBytes;
  }

  /** Whether it still has business with its caller: the answer, or an upload that the handler may read on. */
  get open(): boolean {
    const { upload } = this;
    if (this.state !== 'closed') return true;
    return upload !== undefined && (upload.reading || (this.#handler.running && !upload.ended));
  }

  /** Whether a stop should wait for it: while it is open, a source is cleaning up, or its handler is at work and not aborted. */
  get underWay(): boolean {
    const { running, abortReason } = this.#handler;
    return this.open || this.#writer?.hasSources === true || (running && abortReason === undefined);
  }

  get atWork(): boolean {
    return !isSent(this.state) || this.#handler.running || this.#writer?.hasSources === true;
  }

  get #unanswered(): boolean {
    return this.state !== 'streaming' && !isDecided(this.state);
  }

  // What its partition does with it.

  wait(leaveLine: () => void, backlog: number): void {
    this.#moveTo('waiting');
    this.#leaveLine = leaveLine;
    shedSharedMemory(this.request as Request, backlog);
  }

  /** Takes its turn, which ends when the handler settles or opens a stream. */
  run(): void {
    const { streamsFull } = this.#host;
    const bodyBytes = this.offer?.follows?.bodyBytes;
    this.#handler.running = this.#hasTurn = true;
    if (streamsFull) {
      this.refuse(streamsFull);
      this.#handlerSettled();
    } else if (bodyBytes) {
      void this.#receiveBody(bodyBytes);
    } else {
      this.#startHandler();
    }
  }

  /** For an exchange that was not answered on the spot. */
  watchDeadline(): void {
    if (this.deadline !== Infinity && !isSent(this.state)) this.#setAlarm(this.deadline, () => this.expire());
  }

  // What its handler does.

  /** Throws `INVALID_ARGUMENT`, having sent nothing. */
  respond(response: ResponsePacket<Payload>, headers?: HeaderList): Promise<void> {
    this.#guard?.check();
    if (this.#handler.sendError) return quietRejection(this.#handler.sendError);
    if (isDecided(this.state) || this.#writer?.started) return READY;
    let reply: Reply;
    try {
      reply = this.#wire.prepare(response, headers);
    } catch (error) {
      if (!(error instanceof BusError) || error.code !== 'TOO_LARGE') throw error;
      this.report(error);
      this.reject(error);
      return quietRejection(error);
    }
    this.#end(responded(reply));
    return READY;
  }

  /** After the end it gives a sender that sends nothing. */
  openStream(headers: HeaderList | undefined): ResultSender {
    const host = this.#host;
    this.#guard?.check();
    // Handlers that were started together may all open theirs later.
    if (this.#unanswered && host.streamsFull) this.interrupt(new BusError('CLOSED', host.streamsFull));
    if (this.#unanswered) {
      this.#moveTo('streaming');
      this.#countsAsStream = true;
      host.openStreams++;
      if (this.#trace) handleTracer.streamOpened(this.#trace);
      this.#wire.openFlow().setHeaders?.(headers);
    }
    this.#writer ??= this.#createWriter();
    this.#endTurn(true);
    return this.#writer;
  }

  onAbort(listener: ((reason: BusError) => void) | undefined): void {
    this.#handler.onAbort(listener);
  }

  whenIdle(step: () => void): void {
    // What the step sends must leave before the handler goes on, since it may then compute for long.
    reserveNextTurn();
    afterAllMicrotasks(step);
  }

  /** The function that `sender.stream` was given has returned. */
  streamWritten(): void {
    this.#writer?.handlerSettled();
  }

  streamClosed(error: unknown): void {
    this.#end(closed(error));
  }

  streamBroke(error: BusError): void {
    this.report(error);
    this.#end(broken(error, 'close'));
  }

  /** The handler threw, or ignored a failed send. */
  fail(thrown: unknown): void {
    const isKnown = this.#handler.abortReason !== undefined && thrown === this.ending?.error;
    const repeatsUpload = isSent(this.state) && thrown !== undefined && thrown === this.upload?.failure;
    if (isKnown || repeatsUpload || this.#handler.echoesAbort(thrown)) return;
    const shown = disclose(thrown, (error) => this.report(error));
    if (this.state === 'streaming') this.#end(threwInStream(thrown, shown));
    else this.#respondWithError(shown, { error: thrown ?? shown });
  }

  // What else ends it.

  /** Answers 503, and tells the caller that nothing has been done. */
  refuse(message: string): void {
    const error = new StatusError(503, message);
    if (this.state === 'streaming') this.fail(error);
    else this.#respondWithError(error, { error, mark: 'safe' });
  }

  /** Fails the call with `error`, in place of a response. */
  reject(error: BusError): void {
    if (!isDecided(this.state)) this.#end(broken(error, 'refusal'));
  }

  /** The answer cannot go on. What is unsent is dropped, and the caller is told. */
  interrupt(reason: BusError): void {
    const { flow } = this.#wire;
    if (isSent(this.state)) return this.#stopUpload(reason);
    if (flow) {
      flow.discard();
      const wasResponse = typeof this.ending?.last === 'object' && this.offer !== undefined;
      return this.#end(broken(reason, wasResponse ? 'refusal' : 'close'));
    }
    const mayRetry = reachOf(reason.code) !== 'answered';
    const mark = mayRetry ? (this.#handler.began ? 'idempotent' : 'safe') : undefined;
    if (this.state === 'flushing') this.#abortHandler(reason);
    else this.#respondWithError(new StatusError(503, reason.message), { error: reason, mark, abort: reason });
  }

  /** The answer cannot go on, and there is nobody to tell. */
  abandon(reason: BusError): void {
    if (!isSent(this.state)) return this.#end(broken(reason, 'nothing'));
    this.#stopUpload(reason);
    this.confirmed();
  }

  /** Ends it now: the caller is told if that needs no waiting, and a handler that has answered is aborted too. */
  cutOff(reason: BusError): void {
    this.interrupt(reason);
    this.abandon(reason);
    this.#abortHandler(reason);
  }

  expire(): void {
    this.abandon(new BusError('TIMEOUT', "the caller's deadline has passed"));
  }

  // What the caller, the connection and the clock tell it.

  control(control: Control): void {
    if (control.kind === 'probe') this.#unprobed = new Silence();
    if (control.kind === 'cancel') this.abandon(callerGone());
    else this.#wire.flow?.control?.(control);
  }

  tick(linkClear: boolean): void {
    const { offer } = this;
    const { flow } = this.#wire;
    this.upload?.tick(linkClear);
    if (flow) return this.state === 'closed' ? undefined : flow.tick?.(linkClear);
    // A short deadline frees the handler soon enough, and cannot mistake a busy caller for a dead one.
    const watched = offer?.version === 2 && offer.remainingMs > DEFAULT_TIMEOUT_MS && this.#unanswered;
    if (!watched || !this.#host.context.transport.connected) return;
    // A caller that still asks after its other requests has given this one up, and its cancel was lost.
    const isForgotten = this.#unprobed?.tick(linkClear).lasted(FORGOTTEN_PATIENCE);
    if (isForgotten || this.#host.hasLostCaller(offer.id)) this.interrupt(callerSilent(this.#host));
  }

  connected(): void {
    this.upload?.connected();
    if (this.state !== 'closed') this.#wire.connected();
  }

  disconnected(): void {
    if (!isSent(this.state)) this.#wire.flow?.disconnected?.();
  }

  hasRoom(): void {
    this.#writer?.resume();
  }

  sent(): void {
    if (this.state === 'flushing') this.#moveTo('confirming');
  }

  confirmed(): void {
    if (this.state !== 'closed') this.#moveTo('closed');
    this.review();
  }

  callerLeft(): void {
    if (isSent(this.state)) this.confirmed();
    else this.abandon(callerGone());
  }

  repaired(): void {
    if (this.#trace) handleTracer.repaired(this.#trace);
  }

  /** Lets go of what it no longer needs. Called whenever the answer, the handler, a source or the upload ends. */
  review(): void {
    this.partition.gate?.release(this);
    if (this.open) return;
    this.upload?.decline();
    this.#host.release(this);
  }

  report(error: unknown): void {
    const { context, queue } = this.#host;
    const { subject, number: partition } = this.partition;
    context.transport.onError(error, { subject, queue: queue.name, partition, request: this.request });
  }

  /** The one way to end. The handler's own code runs on an abort, so by then the outcome is settled. */
  #end(ending: Ending): void {
    const { last, failure, abort } = ending;
    this.ending = ending;
    if (abort) this.#handler.abort(abort);
    if (last === 'nothing') {
      this.confirmed();
    } else {
      this.#moveTo('flushing');
      if (last === 'close') this.#wire.flow?.close(failure);
      else if (last === 'refusal') this.#wire.refuse(failure as BusError);
      else this.#wire.respond(last, failure);
    }
    if (abort) this.#abortHandler(abort);
    else this.#writer?.stop();
  }

  #moveTo(next: ExchangeState): void {
    const previous = this.state;
    checkTransition(previous, next);
    this.state = next;
    if (previous === 'waiting') this.#leaveLine?.();
    if (previous === 'receiving' && next !== 'running') this.#host.bodies.free(this);
    if (next === 'closed') this.#wire.shut();
    if (!isSent(next) || isSent(previous)) return;
    // The deadline is for the answer. An upload may go on after it.
    this.#alarm?.clear();
    if (this.#countsAsStream) this.#host.openStreams--;
    this.#host.answered(this);
    this.partition.gate?.release(this);
    const { last, error } = this.ending as Ending;
    const status = typeof last === 'object' ? last.response.statusCode : undefined;
    if (this.#trace) handleTracer.end(this.#trace, status, error);
  }

  #respondWithError(
    { status, message }: StatusError,
    { error, mark, abort }: { error: unknown; mark?: RetryMark; abort?: BusError },
  ): void {
    if (isDecided(this.state)) return;
    let reply: Reply;
    try {
      reply = this.#wire.prepare(textResponse(status, message), undefined, mark);
    } catch (tooLarge) {
      this.report(tooLarge);
      return this.reject(tooLarge as BusError);
    }
    this.#end(responded(reply, error, abort));
  }

  #abortHandler(reason: BusError): void {
    this.#handler.abort(reason);
    this.#writer?.stop(this.#handler.sendError);
    this.#stopUpload(this.#handler.abortReason as BusError);
    this.#handler.announceAbort();
  }

  #stopUpload(reason: BusError): void {
    this.upload?.stop(reason);
    this.review();
  }

  #createWriter(): SectionWriter {
    const flow = this.#wire.openFlow();
    const writer = new SectionWriter(flow, this);
    if (!this.#handler.running) writer.handlerSettled();
    if (this.state === 'closed') flow.shut();
    if (isDecided(this.state)) writer.stop(this.#handler.sendError);
    return writer;
  }

  /** The body is fetched within the turn, so that the partition keeps its order. */
  async #receiveBody(size: number): Promise<void> {
    this.#moveTo('receiving');
    try {
      await this.#host.bodies.reserve(this, size);
      if (this.#unanswered) this.request!.body = await this.upload!.readBody(size);
    } catch (error) {
      this.reject(toBusError(error, 'TOO_LARGE'));
    }
    this.partition.gate?.mayStart();
    if (!this.#unanswered) return this.#handlerSettled();
    this.#host.bodies.arrived(this);
    this.#startHandler();
  }

  #startHandler(): void {
    this.#moveTo('running');
    const trace = this.#trace;
    this.#handler.begin(() => (trace ? handleTracer.around(trace, () => this.#call()) : this.#call()));
  }

  #call(): void {
    let outcome: void | Promise<void> = undefined;
    try {
      outcome = this.#host.callHandler(this);
    } catch (error) {
      this.fail(error);
    }
    if (outcome === undefined) return this.#handlerSettled();
    Promise.resolve(outcome).then(
      () => this.#handlerSettled(),
      (error: unknown) => {
        this.fail(error);
        this.#handlerSettled();
      },
    );
  }

  #handlerSettled(): void {
    this.#handler.running = false;
    this.#writer?.handlerSettled();
    this.review();
    this.#endTurn(false);
    if (this.offer || !this.#unanswered) return;
    this.#setAlarm(performance.now() + LATE_ANSWER_MS, () => {
      if (!this.#unanswered) return;
      this.fail(new BusError('TIMEOUT', 'the handler returned five minutes ago and has not answered'));
    });
  }

  #endTurn(inHandler: boolean): void {
    if (!this.#hasTurn) return;
    this.#hasTurn = false;
    if (this.upload) this.#host.bodies.free(this);
    this.partition.turnEnded(inHandler);
  }

  #setAlarm(dueAt: number, ring: () => void): void {
    this.#alarm = new Alarm(ring);
    this.#alarm.set(dueAt);
  }
}

function callerGone(): BusError {
  return new BusError('NO_CONSUMER', 'the caller has gone');
}
