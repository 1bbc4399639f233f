import { Buffer } from 'node:buffer';
import type { Payload } from './bytes.js';

/** Fills a new buffer whose exact size the caller has worked out, from fields it has checked. */
export class ByteWriter {
  readonly bytes: Buffer;
  #offset = 0;

  constructor(size: number) {
    this.bytes = Buffer.allocUnsafe(size);
  }

  byte(value: number): this {
    this.bytes[this.#offset++] = value;
    return this;
  }

  uint16(value: number): this {
    return this.byte(value & 0xff).byte(value >> 8);
  }

  payload(payload: Payload): this {
    this.#offset += writePayload(this.bytes, this.#offset, payload);
    return this;
  }

  /** A length byte, then the text. */
  label(text: string): this {
    const start = this.#offset++;
    this.payload(text);
    this.bytes[start] = this.#offset - start - 1;
    return this;
  }

  /** The text, then its length byte. */
  lastLabel(text: string): this {
    const start = this.#offset;
    this.payload(text);
    return this.byte(this.#offset - start);
  }
}

/** Returns the number of bytes written. The target must have room. */
export function writePayload(target: Buffer, offset: number, payload: Payload): number {
  if (payload.length === 0) return 0;
  if (typeof payload === 'string') return writeText(target, offset, payload);
  target.set(payload, offset);
  return payload.length;
}

/** Up to this length, a loop is quicker than a call into Node. */
const SHORT_TEXT = 24;

function writeText(target: Buffer, offset: number, text: string): number {
  if (text.length > SHORT_TEXT) return target.write(text, offset);
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code > 0x7f) return target.write(text, offset);
    target[offset + at] = code;
  }
  return text.length;
}
