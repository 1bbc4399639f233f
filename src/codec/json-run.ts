import { Buffer } from 'node:buffer';
import { strictText } from './bytes.js';
import { RECORD_HEADER_BYTES } from './frame.js';
import { PACKET_TYPE } from './packet.js';

/**
 * Stands between rows that go through JSON in one call, whose set-up costs as much as a short row
 * does. Its text is as long as a record's header. Rows that disturb it show in the count of items.
 */
export const DIVIDER = -9;
export const DIVIDER_TEXT = `,${DIVIDER},`;

const DIVIDER_WORD = Buffer.from(DIVIDER_TEXT).readUInt32LE();
const MIN_ROWS = 4;
/** Bounds what a paused reader holds in parsed rows. */
const MAX_BYTES = 16 * 1024;

const scratch = Buffer.allocUnsafeSlow(MAX_BYTES + 2);

/** Parses the unnamed elements of one frame ahead, for a reader that asks for the JSON of each in turn. */
export class JsonRun {
  readonly #frame: Buffer;
  /** Where the element after the one that was asked for last begins. */
  #next = -1;
  /** Rows and dividers, the next row last. */
  #values: unknown[] = [];
  #failed = false;

  constructor(frame: Buffer) {
    this.#frame = frame;
  }

  /** The value of the element in this range, or `undefined` if it has to be parsed alone. */
  take(start: number, end: number): unknown {
    if (start < this.#next) return undefined;
    if (start > this.#next) this.#values = [];
    else if (this.#values.length === 0 && !this.#failed) this.#parse(start, end);
    this.#next = end + RECORD_HEADER_BYTES;
    const value = this.#values.pop();
    this.#values.pop();
    return value;
  }

  #parse(start: number, firstEnd: number): void {
    const frame = this.#frame;
    const limit = Math.min(frame.length - 1, start + MAX_BYTES);
    const headers: number[] = [];
    let end = firstEnd;
    while (frame[end] === PACKET_TYPE.element && end + RECORD_HEADER_BYTES <= limit) {
      const next =
        end + RECORD_HEADER_BYTES + (frame[end + 1]! | (frame[end + 2]! << 7) | (frame[end + 3]! << 14));
      if (next > limit) break;
      headers.push(end - start + 1);
      end = next;
    }
    if (headers.length < MIN_ROWS) return;

    const size = frame.copy(scratch, 1, start, end);
    for (const at of headers) scratch.writeUInt32LE(DIVIDER_WORD, at);
    scratch.write('[', 0);
    scratch.write(']', size + 1);
    this.#failed = true;
    try {
      const values = JSON.parse(strictText(scratch, 0, size + 2, 'a row')) as unknown[];
      const isDivided = values.every((value, index) => index % 2 === 0 || value === DIVIDER);
      this.#failed = !isDivided || values.length !== headers.length * 2 + 1;
      if (!this.#failed) this.#values = values.reverse();
    } catch {
      // The row at fault throws when its turn comes.
    }
  }
}
