import type { Message } from '@bufbuild/protobuf';
import type { BusContext } from '../bus/context.js';
import { invalid, tooLarge, type BusError } from '../errors.js';
import type { Params } from './definition-types.js';
import type { MethodDefinition } from './definition.js';
import { discloseAsNrpc, NrpcError } from './nrpc-error.js';
import { isSequence, type Payloads } from './payloads.js';
import type { NrpcContext } from './server-types.js';
import type { Job } from './worker-pool.js';

export type Handler = (request: Message, ctx: NrpcContext) => unknown;

export interface ExchangeHost {
  readonly context: BusContext;
  /** The outcome is settled, and the method's turn is over. */
  decided(exchange: Exchange): void;
  /** The last message has been published, or never will be. */
  ended(exchange: Exchange): void;
}

export interface ExchangePlan {
  readonly method: MethodDefinition;
  readonly handler: Handler;
  readonly payloads: Payloads;
  readonly params: Params;
  readonly request: Message;
  readonly size: number;
  /** Absent for a `NoReply` method. */
  readonly reply: string | undefined;
}

/** The server's side of one call: runs the method, and sends its reply or error. */
export class Exchange implements Job {
  readonly size: number;
  readonly awaited: boolean;
  protected readonly context: BusContext;
  protected readonly plan: ExchangePlan;
  protected decided = false;
  protected abortReason: BusError | undefined;
  readonly #host: ExchangeHost;
  readonly #controller = new AbortController();
  /** The last message, while it waits for the connection. */
  #unsent: Uint8Array | undefined;

  constructor(host: ExchangeHost, plan: ExchangePlan) {
    this.#host = host;
    this.context = host.context;
    this.plan = plan;
    this.size = plan.size;
    this.awaited = plan.reply !== undefined;
  }

  run(): void {
    this.#invoke().catch((thrown: unknown) => this.failed(thrown));
  }

  refuse(reason: string): void {
    const { title } = this.plan.method;
    const text = this.awaited ? reason : `a request to ${title} was dropped: ${reason}`;
    this.failed(new NrpcError('SERVERTOOBUSY', text));
  }

  /** Ends the call from our side, and tells both the caller and the method. */
  interrupt(reason: BusError, shown = new NrpcError('SERVER', reason.message)): void {
    if (this.decided) return;
    this.#answerWith(shown);
    this.abort(reason);
  }

  /** Like `interrupt`, but does not wait for a connection to say so. */
  abandon(reason: BusError): void {
    this.interrupt(reason);
    this.#unsent = undefined;
    this.#host.ended(this);
  }

  /** Also tries to send a last message that the connection was down for. */
  connectionChanged(): void {
    const { transport } = this.context;
    const { reply } = this.plan;
    if (this.#unsent === undefined || reply === undefined || !transport.connected) return;
    transport.notify(reply, this.#unsent);
    this.#unsent = undefined;
    this.#host.ended(this);
  }

  publishDenied(subject: string, error: BusError): void {
    if (subject === this.plan.reply) this.abandon(error);
  }

  /** Sends what the method returned. */
  protected answer(result: unknown): void | Promise<void> {
    if (this.decided) return;
    if (!this.awaited) return this.decide(undefined);
    if (isSequence(result))
      throw invalid(
        `${this.plan.method.title} returned a stream, but does not have the option streamedReply`,
      );
    this.decide(this.encode(result));
  }

  /** Throws `INVALID_ARGUMENT`. An oversized message interrupts the call, and throws `TOO_LARGE`. */
  protected encode(value: unknown): Uint8Array {
    const { payloads, method } = this.plan;
    const { maxPayload, onError } = this.context.transport;
    const data = payloads.encode(method.output, value);
    if (data.length <= maxPayload) return data;
    const error = tooLarge(`a ${method.title} reply`, data.length, maxPayload, "the server's max_payload");
    onError(error);
    this.interrupt(error);
    throw error;
  }

  protected decide(last: Uint8Array | undefined): void {
    if (this.decided) return;
    this.decided = true;
    this.#unsent = last;
    if (last) this.connectionChanged();
    else this.#host.ended(this);
    this.#host.decided(this);
  }

  protected abort(reason: BusError): void {
    this.abortReason ??= reason;
    this.#controller.abort(reason);
  }

  protected failed(thrown: unknown): void {
    if (this.#echoesAbort(thrown)) return;
    const { onError } = this.context.transport;
    if (this.awaited) return this.#answerWith(discloseAsNrpc(thrown, onError));
    onError(thrown);
    this.decide(undefined);
  }

  async #invoke(): Promise<void> {
    const { handler, request, params, payloads } = this.plan;
    const controller = this.#controller;
    const ctx: NrpcContext = {
      params,
      encoding: payloads.encoding,
      // Node makes a signal on first use, and most unary methods never use theirs.
      get signal() {
        return controller.signal;
      },
    };
    await this.answer(await handler(request, ctx));
  }

  #answerWith(error: NrpcError): void {
    const { maxPayload } = this.context.transport;
    this.decide(this.awaited ? this.plan.payloads.encodeError(error, maxPayload) : undefined);
  }

  #echoesAbort(thrown: unknown): boolean {
    const reason = this.abortReason;
    if (reason === undefined || !(thrown instanceof Error)) return false;
    return thrown === reason || thrown.cause === reason || thrown.name === 'AbortError';
  }
}
