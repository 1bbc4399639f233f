import { ignore } from '../../async/promises.js';
import { Timer } from '../../async/timer.js';
import type { RelayOptions } from '../../contract/calling/relay.js';
import type { Cursor } from '../../contract/cursor-types.js';
import { EVENT_STREAM, GATEWAY_HEADER, type AttemptReport } from '../../contract/http/wire.js';
import type { ContractMethod, StreamMethod } from '../../contract/method.js';
import type { RawValue, RelayedItem } from '../../contract/raw-value.js';
import { RpcError } from '../../contract/rpc-error.js';
import { isBytes, isPending } from '../../contract/schema.js';
import { writeError } from '../../contract/wire.js';
import { BusError, reachOf } from '../../errors.js';
import { isResumable, lastEventId } from '../routes/contract-request.js';
import { DeclaredOnly } from '../trust/declared.js';
import { JSON_TYPE, reply } from '../visit/reply.js';
import type { Visit } from '../visit/visit.js';
import { addHeaders, expose, headersInside, headersOfJson, headersOfRefusal } from './answer-headers.js';
import { contractFailureOf, type ContractFailure } from './contract-failure.js';
import { replyWithContractFile } from './contract-file.js';
import { headersEvent, ItemEvents, itemLines, type ItemFormat } from './contract-formats.js';
import { NDJSON_TYPE, preferredType, RECORD_TYPES, SSE_COMMENT } from './formats.js';
import { replyForService } from './service-reply.js';
import { TextWriter } from './text-writer.js';

type Report = (error: unknown) => void;

/** A quiet stream that is being resumed opens after this long, so that its client knows that it is served again. */
const RESUMED_OPENING_MS = 1000;

/** Writes the answer to one call of a contract, or its refusal. */
export class ContractReply {
  /** The service's, once it has answered. */
  headers: Headers = new Headers();
  /** A handler may answer before it has read its upload, but HTTP drops the rest of a body once the answer has ended. */
  uploaded: Promise<void> | undefined;
  /** Set for a client of ours, which has its own retries. */
  readonly attempt: number | undefined;
  /** For the relay. */
  readonly onFailure: RelayOptions['onFailure'];
  readonly #visit: Visit;
  readonly #method: ContractMethod | undefined;
  readonly #report: Report;
  readonly #declared: DeclaredOnly | undefined;
  /** The format of a stream, if the client has asked for one. */
  readonly #type: string | undefined;
  #attemptReport: AttemptReport | undefined;
  #writeCheckpoint: ((cursor: Cursor, isAsked: boolean) => Promise<void> | undefined) | undefined;

  constructor(visit: Visit, method: ContractMethod | undefined, attempt: number | undefined, report: Report) {
    this.#visit = visit;
    this.#method = method;
    this.#report = report;
    this.#declared = method && new DeclaredOnly(method, report);
    this.#type = preferredType(visit.request.header('accept'), RECORD_TYPES);
    this.attempt = attempt;
    if (attempt === undefined) return;
    this.onFailure = (reach, wasTaken) => void (this.#attemptReport = { reach, wasTaken });
    visit.response.setHeader(GATEWAY_HEADER, '1');
    expose(visit.response, [GATEWAY_HEADER]);
  }

  /** For the relay. */
  checkpointWriter(isAsked: boolean): RelayOptions['onCheckpoint'] {
    return (cursor) => this.#writeCheckpoint?.(cursor, isAsked || this.attempt !== undefined);
  }

  /** Whether the client reads server-sent events, and so is one that reconnects by itself. */
  get isEvents(): boolean {
    return this.#type === EVENT_STREAM;
  }

  /** Whether the answer is a stream's bytes as they are, since the client has not asked for records. */
  get isFile(): boolean {
    return this.#method?.kind === 'stream' && isBytes(this.#method.item) && this.#type === undefined;
  }

  async value(sent: RawValue | undefined): Promise<void> {
    const value = sent && (await this.#declared?.output(sent));
    if (this.uploaded) await this.uploaded;
    const { response } = this.#visit;
    addHeaders(response, headersOfJson(this.headers));
    if (value) reply(response, 200, JSON_TYPE, value.data);
    else reply(response, 204);
  }

  /** Throws only if it fails before its first byte, or is a file. */
  async stream(method: StreamMethod, items: AsyncIterable<RelayedItem>): Promise<void> {
    if (this.isFile) return replyWithContractFile(this.#visit, items, () => this.headers, this.uploaded);
    const format = this.#format(method);
    const writer = new TextWriter(this.#visit.response, format, () => headersOfJson(this.headers));
    const opening = new Timer(() => writer.started || void writer.write(SSE_COMMENT));
    if (this.isEvents && (this.attempt ?? 1) > 1) opening.set(performance.now() + RESUMED_OPENING_MS);
    let owesHeaders = this.isEvents && this.attempt !== undefined;
    const withHeaders = (text: string): string => {
      if (!owesHeaders) return text;
      owesHeaders = false;
      const inside = headersInside(this.headers, writer.started);
      return inside.length > 0 ? headersEvent(inside) + text : text;
    };
    this.#writeCheckpoint = (cursor, isAsked) => {
      const text = format.checkpoint(cursor, isAsked);
      return text === '' ? undefined : writer.write(withHeaders(text));
    };
    try {
      for await (const item of items) {
        const pending = (this.#declared as DeclaredOnly).item(item.section, item.raw);
        const raw = isPending(pending) ? await pending : pending;
        const pause = writer.write(withHeaders(format.item(raw === item.raw ? item : { ...item, raw })));
        if (pause) await pause;
      }
      await this.uploaded;
      writer.end(withHeaders(format.end()));
    } catch (thrown) {
      if (!writer.started) throw thrown;
      writer.end(this.#failureRecord(method, format, this.#failureOf(await this.declaredError(thrown))));
    } finally {
      opening.clear();
      writer.release();
    }
  }

  /** What was thrown, without the data that the contract does not declare. */
  async declaredError(thrown: unknown): Promise<unknown> {
    return thrown instanceof RpcError ? await this.#declared?.error(thrown as RpcError) : thrown;
  }

  refuse(thrown: unknown): void {
    const { request, response } = this.#visit;
    const method = this.#method;
    const failure = this.#failureOf(thrown);
    const { error } = failure;
    const isReconnecting = request.method === 'GET' && this.#type === EVENT_STREAM && lastEventId(request);
    const willComeBack = isReconnecting || (this.#visit.mayHandOver && error.code === 'CLOSED');
    // An `EventSource` gives up for good, and without a reason, at any status but 200.
    if (method?.kind === 'stream' && willComeBack && (failure.mayPass || error.code === 'RESUME_FAILED')) {
      response.setHeader('Cache-Control', 'no-store');
      return reply(response, 200, EVENT_STREAM, this.#failureRecord(method, this.#format(method), failure));
    }
    if (!(thrown instanceof RpcError))
      return reply(response, error.status, JSON_TYPE, this.#errorJson(failure));
    addHeaders(response, headersOfRefusal(this.headers, error.status));
    replyForService(response, error.status, JSON_TYPE, this.#errorJson(failure));
  }

  #format(method: StreamMethod): ItemFormat {
    if (this.#type !== EVENT_STREAM) return itemLines(method, this.#type ?? NDJSON_TYPE);
    return new ItemEvents(method, lastEventId(this.#visit.request) !== undefined);
  }

  #failureOf(thrown: unknown): ContractFailure {
    const method = this.#method;
    const mayTryAgain = this.attempt !== undefined && method && (method.idempotent || isResumable(method));
    // A loss that the client will get past is as little news as one that the gateway got past itself.
    const isPassing = mayTryAgain && thrown instanceof BusError && reachOf(thrown.code) !== 'answered';
    return contractFailureOf(thrown, method, isPassing ? ignore : this.#report);
  }

  #failureRecord(method: StreamMethod, format: ItemFormat, failure: ContractFailure): string {
    return format.fail(this.#errorJson(failure), isResumable(method) && failure.mayPass);
  }

  #errorJson({ error, cutOff }: ContractFailure): string {
    const json = writeError(error);
    if (this.attempt === undefined) return json;
    const { reach = 'answered', wasTaken = false } = this.#attemptReport ?? {};
    const report: AttemptReport = { reach: cutOff ?? reach, wasTaken };
    return `${json.slice(0, -1)},${JSON.stringify(report).slice(1)}`;
  }
}
