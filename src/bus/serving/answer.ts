import type { Payload } from '../../codec/bytes.js';
import type { Failure } from '../../codec/frame.js';
import type { Offer } from '../../codec/offer.js';
import type { ResponsePacket } from '../../codec/packet.js';
import { encodePacket } from '../../codec/wire.js';
import { BusError, disclose, toBusError, tooLarge } from '../../errors.js';
import { FrameOutlet } from '../../sections/frame-outlet.js';
import { quietRejection, READY } from '../../async/promises.js';
import type { ResultSender } from '../../sections/result-sender.js';
import { SectionWriter } from '../../sections/section-writer.js';
import { SendGuard } from '../../sections/send-guard.js';
import { errorHeaders } from '../../service/service-error.js';
import { headersSize, toHeaders } from '../../transport/headers.js';
import type { ExchangeLog } from '../packet-log.js';
import { describeErrorResponse, remoteFailure, textResponse } from './responses.js';
import { StreamLink, type LinkOwner, type Station } from './stream-link.js';

export interface AnswerOwner {
  readonly reply: string;
  readonly offer: Offer | undefined;
  readonly log: ExchangeLog | undefined;
  readonly handlerRunning: boolean;
  /** The handler's work is of no use any more. */
  aborted(reason: BusError): void;
  /** The last message has been published, or never will be. Called once. */
  answerEnded(): void;
}

/** The reasons for which sends reject with `NO_CONSUMER`. */
const CALLER_GONE = ['TIMEOUT', 'PEER_LOST'];

/** The answer to one request: a response or a stream, whichever comes first, and every way it can fail. */
export class Answer implements LinkOwner {
  readonly reply: string;
  readonly offer: Offer | undefined;
  readonly log: ExchangeLog | undefined;
  /** The single response, if that is what was sent. */
  response: ResponsePacket<Payload> | undefined;
  /** What made the exchange fail, if anything did. */
  error: unknown;
  /** What the caller was told of that, or would have been. */
  failure: Failure | undefined;
  abortReason: BusError | undefined;
  /** `'decided'`: the rest of the answer is known, and only waits for credit or a connection. */
  #state: 'open' | 'decided' | 'ended' = 'open';
  readonly #station: Station;
  readonly #owner: AnswerOwner;
  #link: StreamLink | undefined;
  #writer: SectionWriter | undefined;
  #guard: SendGuard | undefined;
  #sendError: BusError | undefined;
  #unsentResponse: Uint8Array | undefined;

  constructor(station: Station, owner: AnswerOwner) {
    this.#station = station;
    this.#owner = owner;
    this.reply = owner.reply;
    this.offer = owner.offer;
    this.log = owner.log;
  }

  get ended(): boolean {
    return this.#state === 'ended';
  }

  get begun(): boolean {
    return this.#state !== 'open' || this.#writer !== undefined;
  }

  get guard(): SendGuard {
    return (this.#guard ??= new SendGuard((error) => this.fail(error)));
  }

  /** Throws `INVALID_ARGUMENT`, having sent nothing. */
  respond(response: ResponsePacket<Payload>): Promise<void> {
    this.#guard?.check();
    if (this.#sendError) return quietRejection(this.#sendError);
    if (this.#state !== 'open' || this.#writer?.started) return READY;
    const { context, queue } = this.#station;
    const packet = encodePacket(queue.wire, response);
    try {
      if (packet.length <= context.transport.maxPayload) this.#sendPacket(response, packet);
      else this.#sendInFrames(response, packet.length);
      return READY;
    } catch (error) {
      this.#refuse(error as BusError);
      return quietRejection(error);
    }
  }

  openStream(): ResultSender {
    this.#guard?.check();
    if (this.#writer) return this.#writer;
    const { outlet } = this.#openLink();
    this.#writer = new SectionWriter(outlet, {
      guard: this.guard,
      maxBufferedBytes: this.#station.context.limits.maxBufferedBytes,
      onClose: (error) => this.#close(error, error === undefined ? undefined : remoteFailure(error)),
      onBreak: (error) => this.breakStream(error),
      onMisuse: (error) => this.#report(error),
    });
    if (!this.#owner.handlerRunning) this.#writer.handlerSettled();
    if (this.#state !== 'open') this.#writer.stop(this.#sendError);
    return this.#writer;
  }

  handlerSettled(): void {
    this.#writer?.handlerSettled();
  }

  breakStream(error: BusError): void {
    this.#report(error);
    this.#decideThenAbort(error, () => this.#close(error, error));
  }

  /** The handler threw, or ignored a failed send. */
  fail(thrown: unknown): void {
    if (this.#isRoutine(thrown)) return;
    const shown = disclose(thrown, this.#station.context.transport.onError);
    if (this.#state !== 'open') return;
    const error = thrown ?? shown;
    if (this.#writer === undefined) {
      this.error = error;
      return void this.respond(textResponse(shown.status, shown.message));
    }
    const failure = remoteFailure(shown === thrown ? shown : shown.message);
    const reason = new BusError('CLOSED', 'the stream has been closed with an error', { cause: error });
    this.#decideThenAbort(reason, () => this.#close(error, failure));
  }

  interrupt(reason: BusError): void {
    if (this.ended) return;
    const link = this.#link;
    if (link === undefined) {
      this.error ??= reason;
      void this.respond(textResponse(503, reason.message));
      return this.#abort(reason);
    }
    const { outlet } = link;
    outlet.discard();
    this.error = this.failure = reason;
    const isSplitResponse = this.response !== undefined && outlet instanceof FrameOutlet;
    this.#decideThenAbort(reason, () =>
      isSplitResponse ? outlet.refuse(reason) : this.#close(reason, reason),
    );
  }

  /** Ends the answer now, and aborts a handler that is still at work after it. */
  cutOff(reason: BusError): void {
    this.interrupt(reason);
    this.abandon(reason);
    this.#abort(reason);
  }

  abandon(reason: BusError): void {
    if (this.ended) return;
    this.error = this.failure = reason;
    this.#decideThenAbort(reason, () => this.delivered());
  }

  credit(consumed: number): void {
    this.#link?.credit(consumed);
  }

  drained(): void {
    this.#writer?.resume();
  }

  delivered(): void {
    if (this.ended) return;
    this.#state = 'ended';
    this.#link?.release();
    this.#owner.answerEnded();
  }

  connected(): void {
    if (this.#unsentResponse) this.#publishResponse(this.#unsentResponse);
    else this.#link?.outlet.pump();
  }

  /** Frames are numbered, so the requester will see a gap. It could not see one between packets. */
  disconnected(): void {
    if (this.offer || !this.#writer?.started) return;
    this.interrupt(
      new BusError('DATA_LOSS', "the handler's connection dropped, so part of the stream may be lost"),
    );
  }

  #openLink(): StreamLink {
    if (this.#link) return this.#link;
    this.#link = new StreamLink(this.#station, this);
    if (this.ended) this.#link.release();
    return this.#link;
  }

  #sendPacket(response: ResponsePacket<Payload>, packet: Uint8Array): void {
    this.#decideOn(response);
    if (this.#station.context.transport.connected) this.#publishResponse(packet);
    else this.#unsentResponse = packet;
  }

  #sendInFrames(response: ResponsePacket<Payload>, size: number): void {
    const outlet = this.offer && this.#openLink().outlet;
    if (!(outlet instanceof FrameOutlet)) {
      throw tooLarge(
        'a response',
        size,
        this.#station.context.transport.maxPayload,
        "the server's max_payload",
      );
    }
    outlet.checkSize('a response', response.data);
    this.#decideOn(response);
    outlet.respond(response);
  }

  #decideOn(response: ResponsePacket<Payload>): void {
    this.#state = 'decided';
    this.response = response;
    if (response.statusCode >= 400) this.failure = remoteFailure(describeErrorResponse(response));
    this.#writer?.stop();
  }

  #refuse(error: BusError): void {
    this.#report(error);
    this.error = this.failure = error;
    this.#decideThenAbort(error, () => {
      const outlet = this.#link?.outlet;
      if (outlet instanceof FrameOutlet) return outlet.refuse(error);
      const response = textResponse(500, error.message);
      this.#sendPacket(response, encodePacket(this.#station.queue.wire, response));
    });
  }

  #publishResponse(packet: Uint8Array): void {
    const { transport } = this.#station.context;
    let headers = this.failure && errorHeaders(this.response?.statusCode ?? 500, this.failure.message);
    if (headers && packet.length + headersSize(toHeaders(headers)) > transport.maxPayload)
      headers = undefined;
    this.log?.answer(packet);
    try {
      transport.publish(this.reply, packet, undefined, headers);
      this.delivered();
    } catch (error) {
      this.abandon(toBusError(error, 'CLOSED'));
    }
  }

  #close(error: unknown, failure: Failure | undefined): void {
    this.#state = 'decided';
    this.error = error;
    this.failure = failure;
    this.#link?.outlet.close(
      failure && { code: failure.code, status: failure.status, message: failure.message },
    );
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
    this.#owner.aborted(this.abortReason);
  }

  /** Whether a throw only echoes the abort, or its cause. */
  #isRoutine(thrown: unknown): boolean {
    if (this.abortReason === undefined) return false;
    if (thrown === this.error) return true;
    if (!(thrown instanceof Error)) return false;
    const echoes = [thrown, thrown.cause].some(
      (each) => each === this.abortReason || each === this.#sendError,
    );
    return echoes || thrown.name === 'AbortError';
  }

  #report(error: unknown): void {
    this.#station.context.transport.onError(error);
  }
}
