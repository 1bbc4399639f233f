import { READY } from '../../async/promises.js';
import { invalid, show, StatusError } from '../../errors.js';
import type { ResultSender } from '../../sections/result-sender.js';
import { batchedIn } from '../batch.js';
import type { StreamMethod } from '../method.js';
import { fromStatus, resumeFailed, RpcError } from '../rpc-error.js';
import { isBytes, type Schema } from '../schema.js';
import { writeTable } from '../table.js';
import { ERROR_SECTION, isOn, RESUMED, TABLES_PARAMETER, writeError } from '../wire.js';
import type { ServedCall } from './served-call.js';

/** The bus leaves `null` out of a stream, but sends bytes as they are. */
const NULL = new TextEncoder().encode('null');
/** Leaves room in the limits for a section's header, and for what is on its way. */
const TABLE_SHARE = 1 / 8;

/** Writes the answer to one call. A stream opens with its first item, so an earlier error is a plain status. */
export class Answer {
  readonly #call: ServedCall;
  readonly #path: readonly string[];
  #out: ResultSender | undefined;
  #section: string | undefined;
  #inBytes = false;

  constructor(call: ServedCall, resumed: boolean) {
    this.#call = call;
    this.#path = resumed ? [RESUMED] : [];
  }

  /** Sends what a stream's handler yielded: an item or a batch. */
  send(method: StreamMethod, yielded: unknown): Promise<void> {
    const { sections, item } = method;
    if (sections === undefined) return this.#sendIn(this.#call.route.name, item, yielded);
    const items = batchedIn(yielded);
    if (items) return this.#sendEach(method, items);
    const { section, value } = (yielded ?? {}) as { section?: unknown; value?: unknown };
    const schema = typeof section === 'string' ? sections[section] : undefined;
    if (schema) return this.#sendIn(section as string, schema, value);
    const known = Object.keys(sections).join(', ');
    throw invalid(`an item must be { section, value } with one of ${known}, not ${show(section ?? yielded)}`);
  }

  close(): void {
    this.#open().close();
  }

  respond(statusCode: number, json: string | undefined): Promise<void> {
    const contentType = json === undefined ? '' : 'application/json';
    const { sender, responseHeaders: headers } = this.#call;
    return sender.sendResponse({ statusCode, contentType, data: json ?? '', headers });
  }

  /** Throws what the caller may not see, so that the bus reports it and answers with a bare 500. */
  fail(thrown: unknown): Promise<void> {
    const error = this.#disclose(thrown);
    const json = writeError(error);
    if (this.#out === undefined) return this.respond(error.status, json);
    const sent = this.#out.objectSection(ERROR_SECTION, [], new TextEncoder().encode(json));
    this.#out.close(new StatusError(error.status, error.message));
    return sent;
  }

  #disclose(thrown: unknown): RpcError {
    if (thrown instanceof StatusError) return fromStatus(thrown.status, thrown.message);
    if (!(thrown instanceof RpcError)) throw thrown;
    // Another service's refusal is about our call to it, unless this method declares the same.
    const declaration = this.#call.route.method.errors[thrown.code as string];
    if (thrown.method !== undefined && declaration?.status !== thrown.status) throw thrown;
    return thrown as RpcError;
  }

  #open(): ResultSender {
    return (this.#out ??= this.#call.sender.sendParallelResponse2({ headers: this.#call.responseHeaders }));
  }

  #sendIn(section: string, schema: Schema | undefined, value: unknown): Promise<void> {
    const values = batchedIn(value);
    if (section !== this.#section && values?.length !== 0) this.#startSection(section, schema);
    const out = this.#open();
    if (values === undefined) return out.sendElement('', this.#element(value));
    if (this.#section === undefined) return READY;
    const mayBeTable = !this.#inBytes && isOn(this.#call.request.query[TABLES_PARAMETER]);
    const table = mayBeTable && writeTable(values, out.maxElementBytes * TABLE_SHARE);
    if (table) return out.sendElement('', table);
    const areJson = !this.#inBytes && values.findIndex(isNotJson) < 0;
    return out.sendElements(areJson ? values : Array.from(values, (each) => this.#element(each)));
  }

  /** Sends keep their order, and a failure lasts, so the last one speaks for all. */
  #sendEach(method: StreamMethod, items: readonly unknown[]): Promise<void> {
    let sent = READY;
    for (const item of items) sent = this.send(method, item);
    return sent;
  }

  #startSection(section: string, schema: Schema | undefined): void {
    if (this.#call.cursorUnread)
      throw resumeFailed('the handler did not read ctx.cursor before its first item');
    this.#open().startArraySection(section, this.#path);
    this.#section = section;
    this.#inBytes = isBytes(schema);
  }

  #element(value: unknown): unknown {
    if (value !== undefined && ArrayBuffer.isView(value) === this.#inBytes) return value ?? NULL;
    if (this.#inBytes) throw invalid(`an item of ${this.#section} must be a Uint8Array, not ${show(value)}`);
    if (value === undefined) throw invalid('an item cannot be undefined; null is a value');
    throw invalid('an item cannot be bytes, unless its schema is `bytes`');
  }
}

function isNotJson(value: unknown): boolean {
  return value === null || value === undefined || ArrayBuffer.isView(value);
}
