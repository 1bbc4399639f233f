// How a contract is written in ordinary ibus requests and answers.
import { isRecord } from '../errors.js';
import { toJson } from './json.js';
import { fromStatus, invalidInput, RpcError } from './rpc-error.js';

/** The service metadata that lists the methods, as in `{"get":"unary","list":"stream"}`. */
export const METHODS_METADATA = 'ibus.methods';

/** The parameters in a request's query. */
export const PARAMETER = {
  /** Where to start, as JSON. */
  cursor: 'cursor',
  /** How many items the caller has already. */
  delivered: 'delivered',
  /** The caller will resume, so its stream may be handed over. */
  resumable: 'resumable',
  /** The caller reads checkpoints. One that does not would take them for items. */
  checkpoints: 'checkpoints',
  /** The caller reads tables, so rows may go as one. */
  tables: 'tables',
} as const;

/** Whether a request has switched one of these parameters on. */
export function isOn(values: readonly string[] | undefined): boolean {
  return values !== undefined && values[0] !== 'false' && values[0] !== '0';
}

/** The value of `delivered`. Throws `INVALID_INPUT`. */
export function readCount(text: string | undefined): number {
  if (text === undefined) return 0;
  if (/^\d{1,15}$/.test(text)) return Number(text);
  throw invalidInput([{ message: 'it must be a whole number, 0 or more' }], 'count of delivered items');
}

/** The path of the sections of a stream that goes on after a cursor. */
export const RESUMED = 'resumed';

/** The object section that holds the error with which a stream is about to close. */
export const ERROR_SECTION = '$error';

/** An object section that holds a cursor. */
export const CHECKPOINT_SECTION = '$checkpoint';

/** Begins an element that is a table: the JSON of `[keys, ...values]` follows. No JSON begins with it. */
export const TABLE_MARK = '#';

/** What ends a stream on a plain wire, which has no codes, so that it goes on at another instance. */
export function handOverError(message: string): RpcError {
  return new RpcError('UNAVAILABLE', { status: 503, message, data: { handedOver: true } });
}

export function isHandOver({ status, data }: RpcError): boolean {
  return status === 503 && isRecord(data) && data.handedOver === true;
}

const capturedData = new WeakMap<RpcError, { data: unknown; json: string | undefined }>();

/** Has `writeError` write the error's data as it is now. Throws `INVALID_ARGUMENT`. */
export function captureData(error: RpcError): RpcError {
  const { code, data } = error;
  capturedData.set(error, { data, json: toJson(data, `the data of ${code}`) });
  return error;
}

export function writeError(error: RpcError): string {
  const { code, status, message, data } = error;
  const captured = capturedData.get(error);
  const dataJson = captured && captured.data === data ? captured.json : toJson(data, `the data of ${code}`);
  const members = JSON.stringify({ code, status, message }).slice(1, -1);
  return `{"error":{${members}${dataJson === undefined ? '' : `,"data":${dataJson}`}}}`;
}

/** Reads what `writeError` wrote. Any other text becomes the message of an error with `status`. */
export function readError(status: number, text: string): RpcError {
  return parseError(status, text) ?? fromStatus(status, text);
}

/** Nothing for text that `writeError` has not written. */
export function parseError(status: number, text: string): RpcError | undefined {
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
  return undefined;
}
