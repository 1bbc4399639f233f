import type { Buffer } from 'node:buffer';
import { malformed } from '../errors.js';
import { asBuffer, strictText, view } from './bytes.js';

/** Takes fields off either end of a byte range. A field that runs past the range is `MALFORMED`. */
export class ByteReader {
  readonly #buffer: Buffer;
  #start: number;
  #end: number;

  constructor(bytes: Uint8Array, start = 0, end = bytes.length) {
    this.#buffer = asBuffer(bytes);
    this.#start = start;
    this.#end = end;
  }

  byte(what: string): number {
    this.#need(1, what);
    return this.#buffer[this.#start++]!;
  }

  lastByte(what: string): number {
    this.#need(1, what);
    return this.#buffer[--this.#end]!;
  }

  uint16(what: string): number {
    return this.byte(what) | (this.byte(what) << 8);
  }

  /** A length byte, then that much text. */
  label(what: string): string {
    const size = this.byte(what);
    this.#need(size, what);
    return strictText(this.#buffer, this.#start, (this.#start += size), what);
  }

  /** Text, then its length byte, at the end of the range. */
  lastLabel(what: string): string {
    const size = this.lastByte(what);
    this.#need(size, what);
    this.#end -= size;
    return strictText(this.#buffer, this.#end, this.#end + size, what);
  }

  rest(): Uint8Array {
    return view(this.#buffer, this.#start, this.#end);
  }

  /** Lenient, since a damaged error text should not hide the error. */
  restAsText(): string {
    return this.#buffer.toString(undefined, this.#start, this.#end);
  }

  #need(size: number, what: string): void {
    if (this.#end - this.#start < size) throw malformed(`the packet is too short for its ${what}`);
  }
}
