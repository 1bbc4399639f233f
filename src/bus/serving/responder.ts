import { quietRejection, READY } from '../../async/promises.js';
import type { Payload } from '../../codec/bytes.js';
import type { Failure, HeaderList } from '../../codec/frame.js';
import type { ResponsePacket } from '../../codec/packet.js';
import { encodePacket } from '../../codec/wire.js';
import { BusError, disclose, isRecord, toBusError } from '../../errors.js';
import type { FlowSender } from '../../flow/sender.js';
import type { ResultSender } from '../../sections/result-sender.js';
import { SectionWriter } from '../../sections/section-writer.js';
import { SendGuard } from '../../sections/send-guard.js';
import { errorHeaders } from '../../service/service-error.js';
import { headersSize, toHeaders, type HeaderValues } from '../../transport/headers.js';
import type { Transport } from '../../transport/transport.js';
import { RETRY_HEADER, type RetryMark } from '../retry-mark.js';
import type { Exchange } from './exchange.js';
import { openSender } from './open-sender.js';
import { describeErrorResponse, remoteFailure, textResponse } from './responses.js';

/** The reasons for which sends reject with `NO_CONSUMER`. */
const CALLER_GONE = ['TIMEOUT', 'PEER_LOST'];
/** The reasons for an interruption after which another attempt may do better. */
const RETRIED = ['CLOSED', 'PEER_LOST'];

/** Sends the answer to one request: a response or a stream, whichever comes first, and every way it can fail. */
export class Responder {
  /** Carries a stream, or a response that no packet can. */
  flow: FlowSender | undefined;
  /** The single response, if that is what was sent. */
  response: ResponsePacket<Payload> | undefined;
  /** What made the exchange fail, if anything did. */
  error: unknown;
  /** What the caller was told of that, or would have been. */
  failure: Failure | undefined;
  abortReason: BusError | undefined;
  /** `'decided'`: the rest of the answer is known, and only waits for credit or a connection. */
  #state: 'open' | 'decided' | 'ended' = 'open';
  readonly #exchange: Exchange;
  readonly #transport: Transport;
  #writer: SectionWriter | undefined;
  #guard: SendGuard | undefined;
  #sendError: BusError | undefined;
  #unsentResponse: Uint8Array | undefined;
  #retryMark: RetryMark | undefined;

  constructor(exchange: Exchange) {
    this.#exchange = exchange;
    this.#transport = exchange.dispatcher.context.transport;
  }

  get ended(): boolean {
    return this.#state === 'ended';
  }

  /** Whether it has ended, and keeps nothing that the caller may ask for again. */
  get done(): boolean {
    return this.ended && this.flow?.isShut !== false;
  }

  get begun(): boolean {
    return this.#state !== 'open' || this.#writer !== undefined;
  }

  get hasSources(): boolean {
    return this.#writer?.hasSources === true;
  }

  get guard(): SendGuard {
    return (this.#guard ??= new SendGuard((error) => this.fail(error)));
  }

  /** Throws `INVALID_ARGUMENT`, having sent nothing. */
  respond(response: ResponsePacket<Payload>, headers?: HeaderList): Promise<void> {
    this.#guard?.check();
    if (this.#sendError) return quietRejection(this.#sendError);
    if (this.#state !== 'open' || this.#writer?.started) return READY;
    const packet = encodePacket(this.#exchange.dispatcher.queue.wire, response);
    // Frames carry headers, and are repaired: a request whose upload has been read cannot be repeated.
    const { offer, upload } = this.#exchange;
    const prefersFrames = offer?.version === 2 && (headers || upload) && !this.#retryMark;
    try {
      if (packet.length <= this.#transport.maxPayload && !prefersFrames) this.#sendPacket(response, packet);
      else this.#sendInFlow(response, packet.length, headers);
      return READY;
    } catch (error) {
      this.#exchange.report(error);
      this.reject(error as BusError);
      return quietRejection(error);
    }
  }

  openStream(headers: HeaderList | undefined): ResultSender {
    this.#guard?.check();
    if (this.#writer) return this.#writer;
    if (this.#state === 'open') this.#openFlow().setHeaders?.(headers);
    this.#writer = new SectionWriter(this.#openFlow(), {
      guard: this.guard,
      maxBufferedBytes: this.#exchange.dispatcher.context.limits.maxBufferedBytes,
      onClose: (error) => this.#close(error, error === undefined ? undefined : remoteFailure(error)),
      onBreak: (error) => this.#breakStream(error),
      onSourcesFinalised: () => this.#exchange.review(),
      onMisuse: (error) => this.#exchange.report(error),
    });
    if (!this.#exchange.handlerRunning) this.#writer.handlerSettled();
    if (this.#state !== 'open') this.#writer.stop(this.#sendError);
    return this.#writer;
  }

  handlerSettled(): void {
    this.#writer?.handlerSettled();
  }

  #breakStream(error: BusError): void {
    this.#exchange.report(error);
    this.#decideThenAbort(error, () => this.#close(error, error));
  }

  /** The handler threw, or ignored a failed send. */
  fail(thrown: unknown, mark?: RetryMark): void {
    if (this.#isRoutine(thrown)) return;
    const shown = disclose(thrown, (error) => this.#exchange.report(error));
    if (this.#state !== 'open') return;
    const error = thrown ?? shown;
    if (this.#writer === undefined) {
      this.error = error;
      this.#retryMark = mark;
      return void this.respond(textResponse(shown.status, shown.message));
    }
    const failure = remoteFailure(shown === thrown ? shown : shown.message);
    const reason = new BusError('CLOSED', 'the stream has been closed with an error', { cause: error });
    this.#decideThenAbort(reason, () => this.#close(error, failure));
  }

  /** The answer cannot go on, and the caller should be told. */
  interrupt(reason: BusError): void {
    if (this.ended) return this.#exchange.stopUpload(reason);
    const { flow } = this;
    if (flow === undefined) {
      this.error ??= reason;
      if (!this.begun && RETRIED.includes(reason.code))
        this.#retryMark = this.#exchange.ran ? 'idempotent' : 'safe';
      void this.respond(textResponse(503, reason.message));
      return this.#abort(reason);
    }
    flow.discard();
    this.error = this.failure = reason;
    this.#decideThenAbort(
      reason,
      () => (this.response && flow.refuse(reason)) || this.#close(reason, reason),
    );
  }

  /** Ends the answer now, and aborts a handler that is still at work after it. */
  cutOff(reason: BusError): void {
    this.interrupt(reason);
    this.abandon(reason);
    this.#abort(reason);
  }

  /** The answer cannot go on, and there is nobody to tell. */
  abandon(reason: BusError): void {
    if (this.ended) {
      this.#exchange.stopUpload(reason);
      return this.#finish();
    }
    this.error = this.failure = reason;
    this.#decideThenAbort(reason, () => this.#finish());
  }

  callerLeft(): void {
    this.abandon(new BusError('NO_CONSUMER', 'the caller has gone'));
  }

  connected(): void {
    if (this.done) return;
    if (this.#unsentResponse) this.#publishResponse(this.#unsentResponse);
    else this.flow?.connected();
  }

  #end(): void {
    if (this.ended) return;
    this.#state = 'ended';
    this.#exchange.answerEnded();
  }

  #finish(): void {
    this.flow?.shut();
    this.#end();
    this.#exchange.review();
  }

  #openFlow(): FlowSender {
    if (this.flow) return this.flow;
    const leave = (): void => (this.ended ? this.#finish() : this.callerLeft());
    this.flow = openSender(
      {
        network: this.#transport,
        publish: (message) => this.publish(message),
        onRoom: () => this.#writer?.resume(),
        onSent: () => this.#end(),
        onDone: leave,
        onBroken: (error) => this.interrupt(error),
        onLeft: leave,
      },
      this.#exchange,
    );
    if (this.ended) this.flow.shut();
    return this.flow;
  }

  #sendPacket(response: ResponsePacket<Payload>, packet: Uint8Array): void {
    this.#decideOn(response);
    if (this.#transport.connected) this.#publishResponse(packet);
    else this.#unsentResponse = packet;
  }

  /** Throws `TOO_LARGE`. */
  #sendInFlow(response: ResponsePacket<Payload>, packetSize: number, headers: HeaderList | undefined): void {
    const flow = this.#openFlow();
    flow.checkResponse(response, packetSize);
    this.#decideOn(response);
    flow.setHeaders?.(headers);
    flow.respond?.(response);
  }

  #decideOn(response: ResponsePacket<Payload>): void {
    this.#state = 'decided';
    this.response = response;
    if (response.statusCode >= 400) this.failure = remoteFailure(describeErrorResponse(response));
    this.#writer?.stop();
  }

  /** Fails the call with `error`, in place of a response. */
  reject(error: BusError): void {
    this.error = this.failure = error;
    this.#decideThenAbort(error, () => {
      if (this.#openFlow().refuse(error)) return;
      const response = textResponse(500, error.message);
      this.#sendPacket(response, encodePacket(this.#exchange.dispatcher.queue.wire, response));
    });
  }

  #publishResponse(packet: Uint8Array): void {
    const mark = this.#exchange.offer?.version === 2 &&
      this.#retryMark && { [RETRY_HEADER]: this.#retryMark };
    const headers = this.failure && {
      ...errorHeaders(this.response?.statusCode ?? 500, this.failure.message),
      ...mark,
    };
    const fits = headers && packet.length + headersSize(toHeaders(headers)) <= this.#transport.maxPayload;
    this.publish(packet, fits ? headers : undefined);
    this.#finish();
  }

  publish(message: Uint8Array, headers?: HeaderValues): void {
    this.#exchange.log?.answer(message);
    try {
      this.#transport.publish(this.#exchange.reply, message, undefined, headers);
    } catch (error) {
      this.abandon(toBusError(error, 'CLOSED'));
    }
  }

  #close(error: unknown, failure: Failure | undefined): void {
    this.#state = 'decided';
    this.error = error;
    this.failure = failure;
    this.flow?.close(failure);
  }

  /** The handler's own code runs on an abort, and by then must find the outcome settled. */
  #decideThenAbort(reason: BusError, decide: () => void): void {
    this.#sendError ??= CALLER_GONE.includes(reason.code)
      ? new BusError('NO_CONSUMER', `the caller has gone: ${reason.message}`, { cause: reason })
      : reason;
    this.abortReason ??= reason;
    decide();
    this.#abort(reason);
  }

  #abort(reason: BusError): void {
    this.abortReason ??= reason;
    this.#sendError ??= reason;
    this.#writer?.stop(this.#sendError);
    this.#exchange.aborted(this.abortReason);
  }

  /** Whether a throw only echoes the abort, or its cause. */
  #isRoutine(thrown: unknown): boolean {
    if (this.#exchange.isUploadError(thrown)) return true;
    if (this.abortReason === undefined) return false;
    if (thrown === this.error) return true;
    if (!isRecord(thrown)) return false;
    const echoes = [thrown, thrown.cause].some(
      (each) => each === this.abortReason || each === this.#sendError,
    );
    return echoes || thrown.name === 'AbortError';
  }
}
