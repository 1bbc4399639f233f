import { Alarm } from '../async/alarm.js';
import type { Address, Recipient } from '../bus/calling/inbox.js';
import type { Failable } from '../bus/call-owner.js';
import type { BusInternals } from '../bus/internals.js';
import type { ExchangeLog, LogOpener } from '../bus/packet-log.js';
import type { Abortable } from '../async/signal-watch.js';
import { BusError, toBusError, tooLarge } from '../errors.js';
import { cancelled, type CallTerms } from '../transport/call-options.js';
import type { ConnectionState, Message } from '../transport/connection.js';
import {
  headersSize,
  isNoResponders,
  noResponders,
  toHeaders,
  type HeaderValues,
} from '../transport/headers.js';
import { uniqueToken } from '../transport/subjects.js';
import type { TransportWatcher } from '../transport/transport.js';
import type { MethodDefinition } from './definition.js';
import { failureOf } from './nrpc-error.js';
import type { Payloads } from './payloads.js';
import { requestTracer, type NrpcCallEvent } from './tracing.js';

export interface CallPlan {
  readonly host: BusInternals;
  readonly openLog: LogOpener;
  readonly method: MethodDefinition;
  readonly payloads: Payloads;
  readonly subject: string;
  readonly data: Uint8Array;
  readonly terms: CallTerms;
}

/**
 * What every outgoing nRPC message shares: it waits for the connection, runs out of time, can be
 * cancelled, and holds up `bus.close()`. It owns the timer, the inbox entry and the listeners.
 */
export abstract class Call<Plan extends CallPlan = CallPlan>
  implements Recipient, TransportWatcher, Abortable, Failable
{
  protected readonly plan: Plan;
  protected ended = false;
  /** Whether any server has sent anything. */
  protected heard = false;
  protected address: Address | undefined;
  protected log: ExchangeLog | undefined;
  protected readonly wantsReply: boolean = true;
  readonly #alarm = new Alarm(() => this.#checkTime());
  readonly #startedAt = performance.now();
  #lastHeardAt = this.#startedAt;
  #sent = false;
  #trace: NrpcCallEvent | undefined;
  #headers: HeaderValues | undefined;
  #unwatch: (() => void) | undefined;

  constructor(plan: Plan) {
    this.plan = plan;
  }

  /** Takes one message from a server. A throw fails the call. */
  protected read?(data: Uint8Array): void;
  /** The request has gone out. */
  protected published?(): void;
  /** The connection has dropped since. */
  protected disconnected?(): void;
  /** Gives the caller the outcome. Called once. */
  protected abstract settle(error: BusError | undefined): void;

  start(): void {
    const { host, terms, method, subject } = this.plan;
    if (requestTracer.active) {
      this.#trace = { service: method.service, method: method.name, subject };
      this.#headers = requestTracer.start(this.#trace);
    }
    host.edgeCalls.add(this);
    this.#unwatch = host.context.transport.watch(this);
    if (terms.signal) host.context.transport.signals.add(terms.signal, this);
    this.#alarm.set(this.#dueAt());
    this.#publish();
  }

  receive(message: Message): void {
    try {
      if (isNoResponders(message)) throw noResponders(this.plan.subject);
      this.heard = true;
      this.#lastHeardAt = performance.now();
      this.log?.answer(message.data);
      this.read?.(message.data);
    } catch (error) {
      this.fail(toBusError(error, 'MALFORMED'));
    }
  }

  fail(error: BusError): void {
    this.end(error);
  }

  abort(reason: unknown): void {
    this.fail(cancelled(reason));
  }

  stateChanged(state: ConnectionState, error: BusError | undefined): void {
    if (this.ended) return;
    if (error) this.fail(error);
    else if (!this.#sent) this.#publish();
    else if (state === 'disconnected') this.disconnected?.();
  }

  publishDenied(subject: string, error: BusError): boolean {
    if (this.heard || subject !== this.plan.subject) return false;
    this.fail(error);
    return true;
  }

  protected expire(error: BusError): void {
    this.fail(error);
  }

  protected streamOpened(): void {
    if (this.#trace) requestTracer.streamOpened(this.#trace);
  }

  /** `error` with the facts of this call. */
  protected failureOf(error: BusError): BusError {
    return failureOf(error, this.plan.subject, this.#startedAt);
  }

  protected end(error?: BusError): void {
    if (this.ended) return;
    this.ended = true;
    const { host, terms } = this.plan;
    this.#alarm.clear();
    this.#unwatch?.();
    if (this.address) host.requester.inbox.delete(this.address);
    if (terms.signal) host.context.transport.signals.delete(terms.signal, this);
    host.edgeCalls.delete(this);
    const failure = error && this.failureOf(error);
    if (this.#trace) requestTracer.end(this.#trace, failure?.status, failure);
    this.settle(failure);
  }

  #publish(): void {
    const { host, subject, data, payloads, openLog } = this.plan;
    const { transport } = host.context;
    try {
      if (data.length > transport.maxPayload)
        throw tooLarge('a message', data.length, transport.maxPayload, "the server's max_payload");
      if (!transport.connected) return;
      if (this.wantsReply) this.address = host.requester.inbox.add(uniqueToken(), this);
      const reply = this.address?.subject;
      this.log = openLog(subject, reply ?? '(no reply)', payloads);
      this.log?.request(data);
      // A message that fits by itself must not fail for the sake of its trace.
      const fits =
        this.#headers && data.length + headersSize(toHeaders(this.#headers)) <= transport.maxPayload;
      transport.publish(subject, data, reply, fits ? this.#headers : undefined);
    } catch (error) {
      return this.fail(toBusError(error, 'CLOSED'));
    }
    this.#sent = true;
    this.published?.();
  }

  #dueAt(): number {
    const { timeout, idleTimeout } = this.plan.terms;
    return Math.min(this.#startedAt + timeout, this.#lastHeardAt + idleTimeout);
  }

  #checkTime(): void {
    const now = performance.now();
    if (now < this.#dueAt()) return this.#alarm.set(this.#dueAt(), now);
    const { subject, terms } = this.plan;
    const fault =
      now >= this.#startedAt + terms.timeout
        ? `did not end within ${terms.timeout} ms`
        : `heard nothing for ${terms.idleTimeout} ms`;
    this.expire(new BusError('TIMEOUT', `the call to ${subject} ${fault}`));
  }
}
