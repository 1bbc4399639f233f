import type { AsyncResource } from 'node:async_hooks';
import type { Message } from '@bufbuild/protobuf';
import { currentScope, freshScope } from '../async/scope.js';
import { READY } from '../async/promises.js';
import type { BusContext } from '../bus/context.js';
import { invalid, isRecord, malformed, messageOf, tooLarge, type BusError } from '../errors.js';
import { SourcePump, type Source } from '../async/source-pump.js';
import type { CallRecord } from './call-record.js';
import type { Params } from './definition-types.js';
import type { MethodDefinition } from './definition.js';
import { isSequence } from './message-init.js';
import { discloseAsNrpc, NrpcError } from './nrpc-error.js';
import type { Payloads } from './payloads.js';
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
  readonly record: CallRecord;
  readonly subject: string;
  readonly size: number;
  /** Absent for a `NoReply` method. */
  readonly reply: string | undefined;
}

const NO_BYTES = new Uint8Array();

/** What `onError` gets for a request that can be neither run nor answered. */
export function dropped(subject: string, refusal: NrpcError): BusError {
  return malformed(`a request on ${subject} was dropped: ${refusal.message}`);
}

/** The server's side of one call: runs the method, and sends its reply or error. */
export class Exchange implements Job {
  readonly size: number;
  readonly awaited: boolean;
  decided = false;
  protected readonly context: BusContext;
  protected readonly plan: ExchangePlan;
  protected abortReason: BusError | undefined;
  readonly #host: ExchangeHost;
  readonly #controller = new AbortController();
  /** The request, until it runs. It waits as bytes, because decoded it may weigh a hundred times as much. */
  #data: Uint8Array;
  /** The method's async context. */
  #scope: AsyncResource | undefined;
  /** The last message, while it waits for the connection. */
  #unsent: Uint8Array | undefined;

  constructor(host: ExchangeHost, plan: ExchangePlan, data: Uint8Array) {
    // A copy, since `data` keeps a whole chunk from the socket alive.
    this.#data = new Uint8Array(data);
    this.#host = host;
    this.context = host.context;
    this.plan = plan;
    this.size = plan.size;
    this.awaited = plan.reply !== undefined;
  }

  run(): void {
    const request = this.#decodeRequest();
    if (!request) return;
    const invoke = (): void => void this.#invoke(request).catch((thrown: unknown) => this.#failed(thrown));
    freshScope().runInAsyncScope(() => this.plan.record.around(invoke));
  }

  refuse(reason: string): void {
    const { title } = this.plan.method;
    const text = this.awaited ? reason : `a request to ${title} was dropped: ${reason}`;
    this.#failed(new NrpcError('SERVERTOOBUSY', text));
  }

  /** Ends the call from our side, and tells both the caller and the method. */
  interrupt(reason: BusError, shown = new NrpcError('SERVER', reason.message)): void {
    if (this.decided) return;
    this.plan.record.interrupted(reason);
    this.#answerWith(shown);
    this.abort(reason);
  }

  /** Like `interrupt`, but does not wait for a connection to say so. */
  abandon(reason: BusError): void {
    this.interrupt(reason);
    this.plan.record.interrupted(reason);
    this.#end();
  }

  /** Also tries to send a last message that the connection was down for. */
  connectionChanged(): void {
    const { transport } = this.context;
    const { reply } = this.plan;
    if (this.#unsent === undefined || reply === undefined || !transport.connected) return;
    this.plan.record.log?.answer(this.#unsent);
    transport.notify(reply, this.#unsent);
    this.#end();
  }

  publishDenied(subject: string, error: BusError): void {
    if (subject === this.plan.reply) this.abandon(error);
  }

  /** Sends what the method returned. */
  protected answer(result: unknown): void | Promise<void> {
    if (!this.awaited) return this.decide(undefined);
    if (isSequence(result)) {
      void new SourcePump(result as Source<unknown>, () => READY).stop();
      throw invalid(
        `${this.plan.method.title} returned a stream, but does not have the option streamedReply`,
      );
    }
    if (!this.decided) this.decide(this.encode(result));
  }

  /** Throws `INVALID_ARGUMENT`. An oversized message interrupts the call, and throws `TOO_LARGE`. */
  protected encode(value: unknown): Uint8Array {
    const { payloads, method } = this.plan;
    const { maxPayload } = this.context.transport;
    const data = payloads.encode(method.output, value);
    if (data.length <= maxPayload) return data;
    const error = tooLarge(`a ${method.title} reply`, data.length, maxPayload, "the server's max_payload");
    this.report(error);
    this.interrupt(error);
    throw error;
  }

  protected decide(last: Uint8Array | undefined): void {
    if (this.decided) return;
    this.decided = true;
    this.#unsent = last;
    if (last) this.connectionChanged();
    else this.#end();
    this.#host.decided(this);
  }

  protected abort(reason: BusError): void {
    this.abortReason ??= reason;
    this.plan.record.interrupted(reason);
    this.#scope?.runInAsyncScope(() => this.#controller.abort(reason));
  }

  /** A graceful stop waits for this call no longer. */
  protected leave(): void {
    this.#host.ended(this);
  }

  protected report(error: unknown): void {
    this.context.transport.onError(error, { subject: this.plan.subject });
  }

  #decodeRequest(): Message | undefined {
    const { payloads, method, subject, record } = this.plan;
    try {
      return payloads.decode(method.input, this.#data);
    } catch (error) {
      const refusal = new NrpcError('CLIENT', `bad request received: ${messageOf(error)}`);
      record.failed(refusal);
      this.#failed(this.awaited ? refusal : dropped(subject, refusal));
      return undefined;
    } finally {
      this.#data = NO_BYTES;
    }
  }

  #failed(thrown: unknown): void {
    if (this.#echoesAbort(thrown)) return;
    if (!this.awaited) this.report(thrown);
    const shown = discloseAsNrpc(thrown, (error) => this.awaited && this.report(error));
    this.plan.record.failed(shown, thrown);
    this.#answerWith(shown);
  }

  #end(): void {
    this.#unsent = undefined;
    this.plan.record.end();
    this.leave();
  }

  async #invoke(request: Message): Promise<void> {
    const { handler, params, payloads } = this.plan;
    this.#scope = currentScope();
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
    if (reason === undefined || !isRecord(thrown)) return false;
    return [thrown, thrown.cause].includes(reason) || thrown.name === 'AbortError';
  }
}
