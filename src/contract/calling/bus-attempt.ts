import type { Bus } from '../../bus/bus.js';
import { OWNER, type CallOwner, type Failable } from '../../bus/call-owner.js';
import type { Result } from '../../bus/result.js';
import type { UploadSource } from '../../codec/request.js';
import { BusError, reachOf, type Reach } from '../../errors.js';
import type { Section, Stream } from '../../sections/section.js';
import { invalidOutput, type RpcError } from '../rpc-error.js';
import { isHandOver, PARAMETER, readError } from '../wire.js';
import { BusItems } from './bus-items.js';
import type { PreparedCall } from './prepared-call.js';
import type { Attempt, AttemptTerms, Items, Reply } from './transport.js';

export interface BusRoute {
  readonly bus: Bus;
  readonly queue: string;
  readonly takesTables: boolean;
  /** False for the bus of an older installed copy, which can be stopped only by a signal. */
  readonly knowsOwners: boolean;
}

type Query = Readonly<Record<string, string>>;

const wishLists: Query[] = [];

/** The part of a stream's query that every call has. Each is made once, so that the bus can write it once. */
function wishesOf(resumable: boolean, tables: boolean): Query {
  return (wishLists[2 * Number(resumable) + Number(tables)] ??= Object.freeze({
    ...(resumable && { [PARAMETER.resumable]: 'true', [PARAMETER.checkpoints]: 'true' }),
    ...(tables && { [PARAMETER.tables]: 'true' }),
  }));
}

/** One attempt at a contract's call, as one call of `sendRequest2`. */
export class BusAttempt implements Attempt, CallOwner {
  readonly reply: Promise<Reply>;
  readonly admitted: boolean;
  readonly observation: CallOwner['observation'];
  readonly timesAreDefault: boolean;
  readonly movesOn: boolean;
  wasTaken = false;
  readonly #call: PreparedCall;
  readonly #terms: AttemptTerms;
  readonly #pace: Items['pace'];
  #exchange: Failable | undefined;
  #cancelled: BusError | undefined;
  #result: Result | undefined;
  #reach: Reach | undefined;
  #refusal: RpcError | undefined;

  constructor({ bus, queue, takesTables, knowsOwners }: BusRoute, call: PreparedCall, terms: AttemptTerms) {
    const { name, method, wsid, body, retry, options } = call;
    this.#call = call;
    this.#terms = terms;
    this.#pace = takesTables && method.kind === 'stream' ? bus.pace : undefined;
    this.admitted = terms.admitted;
    this.observation = terms.observation;
    this.timesAreDefault = call.timesAreDefault;
    this.movesOn = retry === 'idempotent' && (method.kind === 'unary' || call.resumable);
    const request = {
      queueId: queue,
      wsid,
      method: 'POST' as const,
      resource: name,
      header: terms.headers,
      query: method.kind === 'stream' ? this.#query() : undefined,
      body,
      upload: terms.upload as UploadSource | undefined,
    };
    const signal = knowsOwners ? undefined : this.#signal();
    const given = { timeout: terms.timeout, idleTimeout: options.idleTimeout, signal, retry, [OWNER]: this };
    this.reply = bus.sendRequest2(request, given).then((result) => this.#replyOf(result));
  }

  get headers(): Headers | undefined {
    return this.#result?.headers;
  }

  reachOf(thrown: unknown): Reach {
    if (thrown === this.#refusal) return this.#reach ?? 'answered';
    // Our own bus, once closed, refuses a call before it is under way.
    if (!(thrown instanceof BusError) || thrown.elapsedMs === undefined) return 'answered';
    if (thrown.code === 'REMOTE' && isHandOver(readError(500, thrown.message))) return 'may have run';
    return this.#reach ?? reachOf(thrown.code);
  }

  cancel(error: BusError): void {
    // After a response there is at most an upload left, which is the handler's to finish or decline.
    if (this.#result?.response) return;
    this.#cancelled ??= error;
    this.#exchange?.fail(error);
  }

  started(exchange: Failable): void {
    this.#exchange = exchange;
    if (this.#cancelled) exchange.fail(this.#cancelled);
  }

  taken(): void {
    if (!this.wasTaken) this.#terms.listener.taken();
    this.wasTaken = true;
  }

  reached(reach: Reach): void {
    this.#reach = reach;
  }

  #signal(): AbortSignal {
    const controller = new AbortController();
    this.#exchange = { fail: ({ cause }) => controller.abort(cause) };
    return controller.signal;
  }

  #query(): Query {
    const { cursor, delivered } = this.#terms;
    const wishes = wishesOf(this.#call.resumable, this.#pace !== undefined);
    if (cursor === undefined && delivered === 0) return wishes;
    return {
      ...(cursor !== undefined && { [PARAMETER.cursor]: JSON.stringify(cursor) }),
      ...(delivered > 0 && { [PARAMETER.delivered]: String(delivered) }),
      ...wishes,
    };
  }

  #replyOf(result: Result): Reply {
    const { kind } = this.#call.method;
    const { response, sections } = (this.#result = result);
    if (response && (response.statusCode < 200 || response.statusCode > 299))
      throw this.#refuse(readError(response.statusCode, response.text()));
    this.taken();
    if (sections && kind === 'stream') return { items: this.#itemsOf(sections) };
    if (response && kind === 'unary') return { value: response.data.length > 0 ? response : undefined };
    const answer = sections ? 'a unary method with a stream' : 'a stream method with a single response';
    throw invalidOutput([{ message: `the service answered ${answer}` }]);
  }

  #refuse(refusal: RpcError): RpcError {
    if (isHandOver(refusal)) this.#reach = 'may have run';
    if (this.#reach === 'may have run') this.taken();
    return (this.#refusal = refusal);
  }

  #itemsOf(sections: Stream<Section>): Items {
    return new BusItems(sections, {
      call: this.#call,
      resumes: this.#terms.cursor !== undefined,
      pace: this.#pace,
      onRefusal: (refusal) => this.#refuse(refusal),
    });
  }
}
