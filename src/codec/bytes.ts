import { Buffer, isUtf8 } from 'node:buffer';
import { types } from 'node:util';
import { invalid, malformed, show } from '../errors.js';

/** Bytes, or text that travels as UTF-8. */
export type Payload = Uint8Array | string;

export const NO_BYTES = new Uint8Array(0);

/** The most that one length byte can count. */
export const MAX_LABEL_BYTES = 255;

export function asBuffer(bytes: Uint8Array): Buffer {
  return bytes instanceof Buffer
    ? (bytes as Buffer)
    : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** A plain `Uint8Array` on the same memory, so that `slice` copies whichever client delivered it. */
export function view(bytes: Uint8Array, start = 0, end = bytes.length): Uint8Array {
  return new Uint8Array(bytes.buffer, bytes.byteOffset + start, end - start);
}

/** Any buffer or view on one, from any realm, as a `Uint8Array` on the same memory. Nothing for other values. */
export function bytesOf(value: unknown): Uint8Array | undefined {
  if ((value as Partial<ArrayBuffer> | null | undefined)?.byteLength === undefined) return undefined;
  if (value instanceof Uint8Array) return value;
  if (ArrayBuffer.isView(value)) return new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
  return types.isAnyArrayBuffer(value) ? new Uint8Array(value) : undefined;
}

export function sizeOf(payload: Payload): number {
  return typeof payload === 'string' ? Buffer.byteLength(payload) : payload.length;
}

/** Unlike `TextDecoder`, this keeps a leading byte-order mark. */
export function textOf(bytes: Uint8Array): string {
  return asBuffer(bytes).toString();
}

export function parseJson(text: string, what: string): unknown {
  try {
    return JSON.parse(text.charCodeAt(0) === 0xfeff ? text.slice(1) : text);
  } catch (error) {
    throw malformed(`${what} is not JSON: ${(error as Error).message}`, error);
  }
}

/** Parses bytes as JSON, which is UTF-8 with or without a byte-order mark. Throws `MALFORMED`. */
export function jsonOf(bytes: Uint8Array, what: string, start = 0, end = bytes.length): unknown {
  const buffer = asBuffer(bytes);
  try {
    return parseJson(strictText(buffer, start, end, what), what);
  } catch (error) {
    const encoding = wideEncoding(buffer.subarray(start, end));
    throw encoding ? malformed(`${what} is not UTF-8: it looks like ${encoding}`, error) : error;
  }
}

/** JSON starts with ASCII, so a wider encoding shows in its byte-order mark or in its zeros. */
function wideEncoding(buffer: Buffer): string | undefined {
  const head = buffer.toString('latin1', 0, 4);
  if (/^(\xff\xfe\0\0|\0\0\xfe\xff|[\s -~]\0\0\0|\0\0\0[\s -~])/.test(head)) return 'UTF-32';
  return /^(\xff\xfe|\xfe\xff|[\s -~]\0|\0[\s -~])/.test(head) ? 'UTF-16' : undefined;
}

/** Throws `INVALID_ARGUMENT`, also for a value whose content JSON would drop, such as a `Map`. */
export function toJson(value: unknown, what: string): string {
  let text: string | undefined;
  try {
    text = JSON.stringify(value);
  } catch (error) {
    throw invalid(`${what} cannot be written as JSON: ${(error as Error).message}`, error);
  }
  if (text === undefined) throw invalid(`${what} cannot be written as JSON: it is ${show(value)}`);
  if (text === '{}' && hidesContent(value as object)) {
    const name = (value as object).constructor?.name || tagOf(value);
    throw invalid(`${what} cannot be written as JSON: this ${name} would arrive as {}`);
  }
  return text;
}

/** Whether an object without members of its own has content all the same. */
function hidesContent(value: object): boolean {
  if ('toJSON' in value) return false;
  if (tagOf(value) !== 'Object') return true;
  if (Symbol.iterator in value || Symbol.asyncIterator in value || 'subscribe' in value) return true;
  const members = Object.entries(Object.getOwnPropertyDescriptors(Object.getPrototypeOf(value) ?? {}));
  return (
    Object.keys(value).length === 0 &&
    members.some(([name, member]) => name !== '__proto__' && 'get' in member)
  );
}

function tagOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice('[object '.length, -1);
}

/** Go on with what it returns: bytes of any kind come back as a `Uint8Array`. */
export function checkPayload(value: unknown, what: string): Payload {
  const payload = typeof value === 'string' ? value : bytesOf(value);
  if (payload !== undefined) return payload;
  throw invalid(`${what} must be a Uint8Array or a string, not ${show(value)}`);
}

/** The UTF-8 size of a text that stands behind one length byte. Refuses one that would not round-trip. */
export function labelSize(text: unknown, what: string, max = MAX_LABEL_BYTES): number {
  if (typeof text !== 'string') throw invalid(`${what} must be a string, not ${show(text)}`);
  if (text === '') return 0;
  const size = Buffer.byteLength(text);
  if (size > max) throw invalid(`${what} has ${size} UTF-8 bytes; the limit is ${max}`);
  if (size !== text.length && !text.isWellFormed()) throw invalid(`${what} holds half a surrogate pair`);
  return size;
}

/** Decodes UTF-8, and refuses bytes that would not round-trip. */
export function strictText(buffer: Buffer, start: number, end: number, what: string): string {
  if (start === end) return '';
  const text = buffer.toString(undefined, start, end);
  if (text.includes('\ufffd') && !isUtf8(view(buffer, start, end))) throw malformed(`${what} is not UTF-8`);
  return text;
}

/** Cuts a text to at most `max` UTF-8 bytes, between characters. */
export function truncate(text: string, max: number): string {
  if (Buffer.byteLength(text) <= max) return text;
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(max)).read);
}
