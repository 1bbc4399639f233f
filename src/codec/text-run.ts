import type { Buffer } from 'node:buffer';
import { RECORD_HEADER_BYTES } from './frame.js';
import { PACKET_TYPE } from './packet.js';

const MAX_TEXT_LENGTH = 1024;
/** Room for one more character of any width, so that a run which is not ASCII always comes out longer. */
const SPARE_BYTES = 4;

const HEADERS = Array.from({ length: MAX_TEXT_LENGTH + 1 }, (_, size) =>
  String.fromCharCode(PACKET_TYPE.element, size & 0x7f, size >> 7, 0),
);

/**
 * Gathers short unnamed elements as one string, to be encoded in one call instead of one each.
 * It bets that they are ASCII, as record headers are. Once it has lost that bet, it takes no more.
 */
export class TextRun {
  #joined = '';
  #texts: string[] = [];
  #ascii = true;

  get isEmpty(): boolean {
    return this.#texts.length === 0;
  }

  /** False if the text has to be written some other way. */
  add(text: string, room: number): boolean {
    const size = this.#joined.length + RECORD_HEADER_BYTES + text.length;
    if (!this.#ascii || text.length > MAX_TEXT_LENGTH || size + SPARE_BYTES > room) return false;
    this.#joined += HEADERS[text.length]! + text;
    this.#texts.push(text);
    return true;
  }

  /** Empties the run. If nothing counts as `written`, the caller has to write the `texts` itself. */
  writeTo(buffer: Buffer, offset: number): { written: number; texts: string[] } {
    const texts = this.#texts;
    const written = buffer.write(this.#joined, offset);
    this.#ascii = written === this.#joined.length;
    this.clear();
    return { written: this.#ascii ? written : 0, texts };
  }

  clear(): void {
    this.#joined = '';
    this.#texts = [];
  }
}
