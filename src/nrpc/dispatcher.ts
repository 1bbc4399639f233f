import { InFlight } from '../async/in-flight.js';
import type { BusContext } from '../bus/context.js';
import { createLogOpener, type LogOpener } from '../bus/packet-log.js';
import { messageOf, show, type BusError } from '../errors.js';
import type { Workload } from '../service/lifecycle.js';
import type { Tally } from '../service/tally.js';
import type { Message } from '../transport/connection.js';
import { isSafeReplySubject } from '../transport/subjects.js';
import type { TransportWatcher } from '../transport/transport.js';
import { CallRecord } from './call-record.js';
import type { Encoding } from './definition-types.js';
import type { MethodDefinition, ServiceDefinition } from './definition.js';
import { dropped, Exchange, type ExchangeHost, type ExchangePlan, type Handler } from './exchange.js';
import { NrpcError } from './nrpc-error.js';
import { isEncoding, type Payloads } from './payloads.js';
import { StreamExchange } from './stream-exchange.js';
import { encodingIn, paramsIn } from './subjects.js';
import type { WorkerPool } from './worker-pool.js';

export interface DispatchPlan {
  readonly definition: ServiceDefinition;
  readonly handlers: ReadonlyMap<MethodDefinition, Handler>;
  readonly tallies: ReadonlyMap<MethodDefinition, Tally>;
  readonly payloads: Readonly<Record<Encoding, Payloads>>;
  readonly pool: WorkerPool;
}

/** Roughly what the objects of a waiting call weigh. */
const CALL_COST = 1024;
/** The same for a streamed call, which also has a subscription. */
const STREAM_COST = 3072;

/** Turns the messages of one server into exchanges, and keeps those that are under way. */
export class Dispatcher implements ExchangeHost, TransportWatcher, Workload {
  readonly context: BusContext;
  readonly #plan: DispatchPlan;
  readonly #exchanges = new InFlight<Exchange>();
  readonly #openLog: LogOpener;
  /** The streamed calls that run or wait. */
  readonly #streams = new Set<Exchange>();

  constructor(context: BusContext, plan: DispatchPlan) {
    this.context = context;
    this.#plan = plan;
    this.#openLog = createLogOpener('handler', context.verbose);
  }

  receive(message: Message): void {
    const { subject, reply: replyTo = '', data } = message;
    const { definition, handlers, tallies, pool } = this.#plan;
    const tokens = subject.split('.');
    const token = tokens[definition.prefix.length] ?? '';
    const method = definition.methods.get(token);
    // A server's subscription also matches what it publishes itself.
    if (method?.pattern === 'noRequest' && !replyTo) return;

    const reply = method?.pattern !== 'noReply' && isSafeReplySubject(replyTo) ? replyTo : undefined;
    const encoding = method && encodingIn(tokens, method.template);
    // The error for a subject that fits no method still has to be in the caller's encoding.
    const guess = tokens.at(-1) === 'json' ? 'json' : 'protobuf';
    const payloads = this.#plan.payloads[isEncoding(encoding) ? encoding : guess];
    const record = new CallRecord(message, {
      service: definition.name,
      method: method?.name,
      log: this.#openLog(subject, replyTo || '(no reply)', payloads),
      tally: method && tallies.get(method),
    });
    const turnAway = (fault: string, type: NrpcError['type'] = 'CLIENT'): void =>
      this.#turnAway({ subject, reply, payloads, record }, new NrpcError(type, fault));

    if (!method) return turnAway(`unknown method ${show(token)}`);
    if (encoding === undefined) return turnAway(`the subject lacks parameters of ${method.title}`);
    if (!isEncoding(encoding)) return turnAway(`unknown encoding ${show(encoding)}`);
    if (method.pattern === 'noRequest') return turnAway(`${method.title} takes no requests`);
    if (method.pattern !== 'noReply' && reply === undefined)
      return turnAway(replyTo ? `${show(replyTo)} cannot be a reply subject` : 'it has no reply subject');
    const handler = handlers.get(method);
    if (!handler) return turnAway(`${method.title} is not implemented`, 'SERVER');

    const params = paramsIn(tokens, method.template);
    const streamed = method.pattern === 'streamed' && reply !== undefined;
    const { maxStreams } = this.context.limits;
    if (streamed && this.#streams.size >= maxStreams)
      return turnAway(`the server has maxStreams (${maxStreams}) streams open`, 'SERVERTOOBUSY');
    const size = data.length + subject.length + replyTo.length + (streamed ? STREAM_COST : CALL_COST);
    const plan = { method, handler, payloads, params, record, subject, size, reply };
    let exchange: Exchange;
    try {
      exchange = streamed
        ? new StreamExchange(this, { ...plan, reply }, data)
        : new Exchange(this, plan, data);
    } catch (error) {
      // A connection that drains still brings requests, but takes no subscription for heartbeats.
      return turnAway(messageOf(error), 'SERVERTOOBUSY');
    }
    this.#exchanges.add(exchange);
    if (streamed) this.#streams.add(exchange);
    pool.submit(exchange);
  }

  decided(exchange: Exchange): void {
    this.#streams.delete(exchange);
    this.#plan.pool.release(exchange);
  }

  ended(exchange: Exchange): void {
    this.#exchanges.delete(exchange);
  }

  get busy(): boolean {
    return this.#exchanges.size > 0;
  }

  idle(): Promise<void> {
    return this.#exchanges.emptied();
  }

  endAll(reason: BusError): void {
    this.#plan.pool.refuseWaiting();
    for (const exchange of this.#exchanges.list()) exchange.abandon(reason);
  }

  /** Newest first, lest a stream that ends hand its turn to one that is about to. */
  stateChanged(_state: unknown, error: BusError | undefined): void {
    if (!error) for (const exchange of this.#exchanges.list().reverse()) exchange.connectionChanged();
  }

  /** Never claims the error: the operator has to hear of it, and the caller cannot be told. */
  publishDenied(subject: string, error: BusError): boolean {
    for (const exchange of this.#exchanges.list()) exchange.publishDenied(subject, error);
    return false;
  }

  #turnAway(call: Pick<ExchangePlan, 'subject' | 'reply' | 'payloads' | 'record'>, refusal: NrpcError): void {
    const { subject, reply, payloads, record } = call;
    const { transport } = this.context;
    record.failed(refusal);
    record.end();
    if (reply === undefined) return transport.onError(dropped(subject, refusal), { subject });
    const answer = payloads.encodeError(refusal, transport.maxPayload);
    record.log?.answer(answer);
    transport.notify(reply, answer);
  }
}
