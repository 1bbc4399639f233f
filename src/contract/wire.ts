// How a contract is written in ordinary ibus requests and answers.
import { invalid, isRecord, messageOf, show } from '../errors.js';
import type { Cursor } from './method.js';
import { fromStatus, RpcError } from './rpc-error.js';

/** The service metadata that lists the methods, as in `{"get":"unary","list":"stream"}`. */
export const METHODS_METADATA = 'ibus.methods';

/** The query parameter that holds the cursor, as JSON. */
export const CURSOR_PARAMETER = 'cursor';

/** The query parameter by which a caller says that it will resume, so its stream may be handed over. */
export const RESUMABLE_PARAMETER = 'resumable';

/** The query parameter by which a caller says that it reads tables, so a batch may go as one. */
export const TABLES_PARAMETER = 'tables';

/** Whether a request has switched one of these parameters on. */
export function isOn(values: readonly string[] | undefined): boolean {
  return values !== undefined && values[0] !== 'false' && values[0] !== '0';
}

/** The path of the sections of a stream that goes on after a cursor. */
export const RESUMED = 'resumed';

/** The object section that holds the error with which a stream is about to close. */
export const ERROR_SECTION = '$error';

const MAX_CURSOR_LENGTH = 8192;
export const CURSOR_RULE = `a finite number or a string of at most ${MAX_CURSOR_LENGTH} characters`;

export function isCursor(value: unknown): value is Cursor {
  return typeof value === 'string' ? value.length <= MAX_CURSOR_LENGTH : Number.isFinite(value);
}

/** Nothing for `undefined`. Throws `INVALID_ARGUMENT` for a value that would not arrive, such as a `Map`. */
export function toJson(value: unknown, what: string): string | undefined {
  if (value === undefined) return undefined;
  let text: string | undefined;
  try {
    text = ArrayBuffer.isView(value) ? undefined : JSON.stringify(value);
  } catch (error) {
    throw invalid(`${what} cannot be written as JSON: ${messageOf(error)}`, error);
  }
  if (text !== undefined && (text !== '{}' || kindOf(value) === 'Object')) return text;
  throw invalid(`${what} cannot be written as JSON: it is of type ${show(kindOf(value))}`);
}

function kindOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice('[object '.length, -1);
}

export function writeError({ code, status, message, data }: RpcError): string {
  const dataJson = toJson(data, `the data of ${code}`);
  const members = JSON.stringify({ code, status, message }).slice(1, -1);
  return `{"error":{${members}${dataJson === undefined ? '' : `,"data":${dataJson}`}}}`;
}

/** Reads what `writeError` wrote. Any other text becomes the message of an error with `status`. */
export function readError(status: number, text: string): RpcError {
  try {
    const { error } = JSON.parse(text) as { error: unknown };
    if (isRecord(error) && typeof error.message === 'string') {
      const options = {
        status: (error.status ?? status) as number,
        message: error.message,
        data: error.data,
      };
      return new RpcError(error.code as string, options);
    }
  } catch {
    // Not from a contract's handler: a Go service, a proxy, or the bus itself.
  }
  return fromStatus(status, text);
}
