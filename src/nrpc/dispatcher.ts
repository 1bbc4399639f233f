import type { Message as Request } from '@bufbuild/protobuf';
import { InFlight } from '../async/in-flight.js';
import type { BusContext } from '../bus/context.js';
import { malformed, messageOf, show, type BusError } from '../errors.js';
import type { Workload } from '../service/lifecycle.js';
import type { Message } from '../transport/connection.js';
import { isSafeReplySubject } from '../transport/subjects.js';
import type { TransportWatcher } from '../transport/transport.js';
import type { Encoding } from './definition-types.js';
import type { MethodDefinition, ServiceDefinition } from './definition.js';
import { Exchange, type ExchangeHost, type Handler } from './exchange.js';
import { NrpcError } from './nrpc-error.js';
import { isEncoding, type Payloads } from './payloads.js';
import { StreamExchange } from './stream-exchange.js';
import { encodingIn, paramsIn } from './subjects.js';
import type { WorkerPool } from './worker-pool.js';

export interface DispatchPlan {
  readonly definition: ServiceDefinition;
  readonly handlers: ReadonlyMap<MethodDefinition, Handler>;
  readonly payloads: Readonly<Record<Encoding, Payloads>>;
  readonly pool: WorkerPool;
}

/** Roughly what the objects of a waiting call weigh. */
const CALL_COST = 1024;

/** Turns the messages of one server into exchanges, and keeps those that are under way. */
export class Dispatcher implements ExchangeHost, TransportWatcher, Workload {
  readonly context: BusContext;
  readonly #plan: DispatchPlan;
  readonly #exchanges = new InFlight<Exchange>();

  constructor(context: BusContext, plan: DispatchPlan) {
    this.context = context;
    this.#plan = plan;
  }

  /** Throws for a message that it can neither run nor answer. */
  receive({ subject, reply: replyTo, data }: Message): void {
    const { definition, handlers, pool } = this.#plan;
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
    const turnAway = (fault: string, type: NrpcError['type'] = 'CLIENT'): void => {
      if (reply === undefined) throw malformed(`a request on ${subject} was dropped: ${fault}`);
      const { transport } = this.context;
      transport.notify(reply, payloads.encodeError(new NrpcError(type, fault), transport.maxPayload));
    };

    if (!method) return turnAway(`unknown method ${show(token)}`);
    if (encoding === undefined) return turnAway(`the subject lacks parameters of ${method.title}`);
    if (!isEncoding(encoding)) return turnAway(`unknown encoding ${show(encoding)}`);
    if (method.pattern === 'noRequest') return turnAway(`${method.title} takes no requests`);
    if (method.pattern !== 'noReply' && reply === undefined)
      return turnAway(replyTo ? `${show(replyTo)} cannot be a reply subject` : 'it has no reply subject');
    const handler = handlers.get(method);
    if (!handler) return turnAway(`${method.title} is not implemented`, 'SERVER');
    let request: Request;
    try {
      request = payloads.decode(method.input, data);
    } catch (error) {
      return turnAway(`bad request received: ${messageOf(error)}`);
    }

    const params = paramsIn(tokens, method.template);
    const plan = { method, handler, payloads, params, request, size: data.length + CALL_COST };
    const exchange =
      method.pattern === 'streamed' && reply !== undefined
        ? new StreamExchange(this, { ...plan, reply })
        : new Exchange(this, { ...plan, reply });
    this.#exchanges.add(exchange);
    pool.submit(exchange);
  }

  decided(exchange: Exchange): void {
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
}
