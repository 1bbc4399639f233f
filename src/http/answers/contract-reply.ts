import type { RawValue, RelayedItem } from '../../contract/raw-value.js';
import { EVENT_STREAM, SHUTTING_DOWN } from '../../contract/http/wire.js';
import type { ContractMethod, StreamMethod } from '../../contract/method.js';
import { fromStatus, RpcError } from '../../contract/rpc-error.js';
import { isBytes, isPending } from '../../contract/schema.js';
import { writeError } from '../../contract/wire.js';
import { BusError, StatusError } from '../../errors.js';
import { addHeaders, headersOfJson, headersOfRefusal } from './answer-headers.js';
import { ByteWriter } from './byte-writer.js';
import { ItemEvents, itemLines, type ItemFormat } from './contract-formats.js';
import { isResumable, lastEventId } from '../routes/contract-request.js';
import { failureOf } from '../failure.js';
import { NDJSON_TYPE, preferredType, RECORD_TYPES } from './formats.js';
import { ShuttingDown } from '../visit/reception.js';
import type { Visit } from '../visit/visit.js';
import { JSON_TYPE, reply } from '../visit/reply.js';
import { replyForService } from './service-reply.js';
import { TextWriter } from './text-writer.js';
import { DeclaredOnly } from '../trust/declared.js';

type Report = (error: unknown) => void;

/** The codes of a failure that another call may get past. */
const PASSING = [SHUTTING_DOWN, 'CLOSED', 'UNAVAILABLE', 'NO_RESPONDERS', 'PEER_LOST', 'DATA_LOSS'];

/** Writes the answer to one call of a contract, or its refusal. */
export class ContractReply {
  /** The service's, once it has answered. */
  headers: Headers = new Headers();
  readonly #visit: Visit;
  readonly #method: ContractMethod | undefined;
  readonly #report: Report;
  readonly #declared: DeclaredOnly | undefined;
  /** The format of a stream, if the client has asked for one. */
  readonly #type: string | undefined;

  constructor(visit: Visit, method: ContractMethod | undefined, report: Report) {
    this.#visit = visit;
    this.#method = method;
    this.#report = report;
    this.#declared = method && new DeclaredOnly(method, report);
    this.#type = preferredType(visit.request.header('accept'), RECORD_TYPES);
  }

  /** Whether the client reads server-sent events, and so is one that reconnects by itself. */
  get isEvents(): boolean {
    return this.#type === EVENT_STREAM;
  }

  async value(sent: RawValue | undefined): Promise<void> {
    const value = sent && (await this.#declared?.output(sent));
    const { response } = this.#visit;
    addHeaders(response, headersOfJson(this.headers));
    if (value) reply(response, 200, JSON_TYPE, value.data);
    else reply(response, 204);
  }

  /** Throws only if it fails before its first byte, or is a file. */
  async stream(method: StreamMethod, items: AsyncIterable<RelayedItem>): Promise<void> {
    if (isBytes(method.item) && this.#type === undefined) return this.#file(items);
    const format = this.#format(method);
    const writer = new TextWriter(this.#visit.response, format, () => headersOfJson(this.headers));
    try {
      for await (const item of items) {
        const pending = (this.#declared as DeclaredOnly).item(item.section, item.raw);
        const raw = isPending(pending) ? await pending : pending;
        const pause = writer.write(format.item(raw === item.raw ? item : { ...item, raw }));
        if (pause) await pause;
      }
      writer.end(format.end());
    } catch (thrown) {
      if (!writer.started) throw thrown;
      writer.end(this.#failureRecord(method, format, await this.declaredError(thrown)));
    } finally {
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
    const error = toRpcError(thrown, this.#report);
    const isReconnecting = request.method === 'GET' && this.#type === EVENT_STREAM && lastEventId(request);
    const willComeBack = isReconnecting || (this.#visit.mayHandOver && error.code === 'CLOSED');
    // An `EventSource` gives up for good, and without a reason, at any status but 200.
    if (method?.kind === 'stream' && willComeBack && [...PASSING, 'RESUME_FAILED'].includes(error.code)) {
      response.setHeader('Cache-Control', 'no-store');
      return reply(response, 200, EVENT_STREAM, this.#failureRecord(method, this.#format(method), error));
    }
    if (!(thrown instanceof RpcError)) return reply(response, error.status, JSON_TYPE, writeError(error));
    addHeaders(response, headersOfRefusal(this.headers, error.status));
    replyForService(response, error.status, JSON_TYPE, writeError(error));
  }

  async #file(items: AsyncIterable<RelayedItem>): Promise<void> {
    this.#visit.response.appendHeader('Vary', 'Accept');
    let writer: ByteWriter | undefined;
    for await (const { raw } of items) {
      const pause = (writer ??= new ByteWriter(this.#visit.response, this.headers)).write(raw.data);
      if (pause) await pause;
    }
    (writer ?? new ByteWriter(this.#visit.response, this.headers)).end();
  }

  #format(method: StreamMethod): ItemFormat {
    if (this.#type !== EVENT_STREAM) return itemLines(method, this.#type ?? NDJSON_TYPE);
    return new ItemEvents(method, lastEventId(this.#visit.request) !== undefined);
  }

  #failureRecord(method: StreamMethod, format: ItemFormat, thrown: unknown): string {
    const error = toRpcError(thrown, this.#report);
    return format.fail(
      error,
      isResumable(method) && PASSING.includes(error.code) && !method.errors[error.code],
    );
  }
}

/** A failure of the bus keeps its code, with a text that is fit for strangers. */
function toRpcError(thrown: unknown, report: Report): RpcError {
  if (thrown instanceof RpcError) return thrown as RpcError;
  const reason = thrown instanceof BusError && thrown.code === 'CANCELLED' ? thrown.cause : thrown;
  const { status, message } = failureOf(thrown, report);
  if (reason instanceof ShuttingDown)
    return new RpcError(reason.hasRun ? 'CLOSED' : SHUTTING_DOWN, { status, message });
  if (!(thrown instanceof BusError) || reason instanceof StatusError) return fromStatus(status, message);
  return new RpcError(thrown.code, { status, message });
}
