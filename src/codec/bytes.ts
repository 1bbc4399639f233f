import { Buffer, isUtf8 } from 'node:buffer';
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

export function toJson(value: unknown, what: string): string {
  let text: string | undefined;
  try {
    text = JSON.stringify(value);
  } catch (error) {
    throw invalid(`${what} cannot be written as JSON: ${(error as Error).message}`, error);
  }
  if (text === undefined) throw invalid(`${what} cannot be written as JSON: it is ${show(value)}`);
  return text;
}

export function checkPayload(value: unknown, what: string): Payload {
  if (typeof value === 'string' || value instanceof Uint8Array) return value;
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
