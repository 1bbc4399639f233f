import { toJson } from '../../codec/bytes.js';
import type { Control } from '../../codec/control.js';
import type { Offer } from '../../codec/offer.js';
import type { Request } from '../../codec/request.js';
import { BusError, checkKeys, invalid, isRecord, show } from '../../errors.js';
import type { ResultSender } from '../../sections/result-sender.js';
import { Alarm } from '../../async/alarm.js';
import type { HandlerContext, RequestHandler, Sender } from '../handler.js';
import type { ExchangeLog } from '../packet-log.js';
import type { Dispatcher } from './dispatcher.js';
import { Responder } from './responder.js';
import { handleTracer, type ExchangeEvent } from '../tracing.js';

export interface Arrival {
  /** Names the exchange in the management API. */
  readonly serial: number;
  readonly partition: number;
  readonly reply: string;
  /** Absent if it could not be decoded. */
  readonly request: Request | undefined;
  readonly offer: Offer | undefined;
  readonly size: number;
  readonly log: ExchangeLog | undefined;
}

/** Bounds the wait for a handler that has returned, where no deadline or cancellation ever would. */
const LATE_ANSWER_MS = 5 * 60_000;

const RESPONSE_KEYS = ['statusCode', 'contentType', 'data'];

/** The handler's side of one request. It owns the deadline's timer and the abort signal. */
export class Exchange {
  readonly dispatcher: Dispatcher;
  readonly serial: number;
  readonly partition: number;
  readonly reply: string;
  readonly request: Request | undefined;
  readonly offer: Offer | undefined;
  readonly size: number;
  readonly log: ExchangeLog | undefined;
  readonly responder: Responder;
  /** On the `performance.now()` clock, like `deadline`. */
  readonly receivedAt = performance.now();
  readonly deadline: number;
  stage: 'arrived' | 'waiting' | 'turn' | 'after turn' = 'arrived';
  handlerRunning = false;
  readonly #trace: ExchangeEvent<Request | undefined> | undefined;
  #alarm: Alarm | undefined;
  #abort: AbortController | undefined;

  constructor(dispatcher: Dispatcher, arrival: Arrival) {
    this.dispatcher = dispatcher;
    this.serial = arrival.serial;
    this.partition = arrival.partition;
    this.reply = arrival.reply;
    this.request = arrival.request;
    this.offer = arrival.offer;
    this.size = arrival.size;
    this.log = arrival.log;
    this.deadline = this.receivedAt + (this.offer?.remainingMs ?? Infinity);
    this.responder = new Responder(this);
    if (handleTracer.active)
      this.#trace = handleTracer.start(dispatcher.queue.name, this.partition, this.request);
  }

  /** Made on first use: most handlers never ask, and it costs more than the rest of an exchange. */
  get signal(): AbortSignal {
    this.#abort ??= new AbortController();
    if (this.responder.abortReason) this.#abort.abort(this.responder.abortReason);
    return this.#abort.signal;
  }

  /** Whether a stop should wait for it: for its answer, or for a handler that is at work and not aborted. */
  get underWay(): boolean {
    return !this.responder.ended || (this.handlerRunning && this.responder.abortReason === undefined);
  }

  run(handler: RequestHandler): void {
    this.handlerRunning = true;
    this.stage = 'turn';
    const request = this.request as Request;
    let outcome: void | Promise<void> = undefined;
    try {
      outcome = handler(new Context(this), new ExchangeSender(this), request);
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

  /** For an exchange that was not answered on the spot. */
  watchDeadline(): void {
    if (this.deadline === Infinity) return;
    this.#alarm = new Alarm(() => this.expire());
    this.#alarm.set(this.deadline, this.receivedAt);
  }

  expire(): void {
    this.responder.abandon(new BusError('TIMEOUT', "the caller's deadline has passed"));
  }

  control(control: Control): void {
    if (control.kind === 'cancel') this.responder.callerLeft();
    else this.responder.flow?.control?.(control);
  }

  report(error: unknown): void {
    this.dispatcher.context.transport.onError(error);
  }

  endTurn(inHandler: boolean): void {
    if (this.stage !== 'turn') return;
    this.stage = 'after turn';
    this.dispatcher.turnEnded(this, inHandler);
  }

  aborted(reason: BusError): void {
    this.dispatcher.release(this);
    this.#abort?.abort(reason);
  }

  answerEnded(): void {
    this.#alarm?.clear();
    this.dispatcher.ended(this);
    this.dispatcher.release(this);
    if (this.#trace) handleTracer.end(this.#trace, this.responder.response?.statusCode, this.responder.error);
  }

  #settled(): void {
    this.handlerRunning = false;
    this.responder.handlerSettled();
    this.dispatcher.release(this);
    this.endTurn(false);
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

class Context implements HandlerContext {
  readonly partition: number;
  readonly #exchange: Exchange;

  constructor(exchange: Exchange) {
    this.partition = exchange.partition;
    this.#exchange = exchange;
  }

  get signal(): AbortSignal {
    return this.#exchange.signal;
  }

  get deadline(): number | undefined {
    const { deadline } = this.#exchange;
    return deadline === Infinity ? undefined : Math.round(Date.now() + deadline - performance.now());
  }
}

class ExchangeSender implements Sender {
  readonly #exchange: Exchange;

  constructor(exchange: Exchange) {
    this.#exchange = exchange;
  }

  sendResponse(response: Parameters<Sender['sendResponse']>[0]): Promise<void> {
    const { responder } = this.#exchange;
    try {
      if (!isRecord(response)) throw invalid(`a response must be an object, not ${show(response)}`);
      // Anything else under a name such as `body` would silently go as an empty response.
      if (response.data === undefined) checkKeys(response, 'a response', RESPONSE_KEYS);
      const { statusCode, contentType = '', data = '' } = response;
      return responder.respond({ kind: 'response', statusCode, contentType, data });
    } catch (error) {
      return responder.guard.refuse(error);
    }
  }

  sendJson(value: unknown, statusCode = 200): Promise<void> {
    const { responder } = this.#exchange;
    try {
      const data = toJson(value ?? null, 'the response');
      return responder.respond({ kind: 'response', statusCode, contentType: 'application/json', data });
    } catch (error) {
      return responder.guard.refuse(error);
    }
  }

  sendParallelResponse2(): ResultSender {
    const out = this.#exchange.responder.openStream();
    this.#exchange.endTurn(true);
    return out;
  }
}
