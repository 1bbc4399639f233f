import { Buffer } from 'node:buffer';
import { ByteReader } from '../codec/byte-reader.js';
import { readRecord, type FrameReader } from '../codec/frame-reader.js';
import { recordCost } from '../codec/frame.js';
import { JsonRun } from '../codec/json-run.js';
import { PACKET_TYPE } from '../codec/packet.js';
import { malformed, tooLarge } from '../errors.js';
import type { ReceiverPort } from './receiver.js';

/** The most that a record's body holds besides its data: a section with the longest of everything. */
const MAX_HEAD_BYTES = 1 + 257 * 256;
const MAX_GUESS_BYTES = 256 * 1024;

/** Passes on the records of frames that are known to be in order, and rejoins those that were split. */
export class RecordReader {
  readonly #port: ReceiverPort;
  readonly #largestBytes: number;
  #split: { type: number; bytes: Buffer; size: number } | undefined;
  /** Large elements tend to be alike, and growing a buffer costs more than filling it. */
  #likelySize = 0;

  constructor(port: ReceiverPort, largestBytes: number) {
    this.#port = port;
    this.#largestBytes = largestBytes;
  }

  /** Returns the frame's cost. With `windowFull`, only free records are allowed. */
  read(frame: FrameReader, windowFull: boolean): number {
    const port = this.#port;
    const run = new JsonRun(frame.buffer);
    let cost = 0;
    while (!port.ended && frame.next()) {
      const { type, buffer, start, end } = frame;
      cost += recordCost(type, end - start);
      if (windowFull && cost > 0) throw malformed('the peer sent more than its window allows');
      const { sink } = port;
      if (frame.continued || this.#split !== undefined) this.#join(frame);
      else if (type === PACKET_TYPE.element && sink?.inMap === false)
        sink.element('', buffer, start, end, run);
      else this.#accept(frame, new ByteReader(buffer, start, end));
    }
    return cost;
  }

  #join(frame: FrameReader): void {
    const { type, buffer, start, end, continued } = frame;
    // A failure may cut in on a record that the sender has given up.
    if (this.#split?.type !== type) {
      if (this.#split && recordCost(type, 0) > 0) throw malformed('a split record was left unfinished');
      this.#split = { type, bytes: Buffer.alloc(0), size: 0 };
    }
    const split = this.#split;
    const size = split.size + end - start;
    const limit = this.#largestBytes + MAX_HEAD_BYTES;
    if (size > limit) throw tooLarge('a record', size, this.#largestBytes, 'maxBufferedBytes');
    if (size > split.bytes.length) {
      const grown = Buffer.allocUnsafe(
        continued ? Math.min(Math.max(size * 2, this.#likelySize), limit) : size,
      );
      split.bytes.copy(grown, 0, 0, split.size);
      split.bytes = grown;
    }
    split.size += buffer.copy(split.bytes, split.size, start, end);
    if (continued) return;
    this.#split = undefined;
    this.#likelySize = Math.min(size, MAX_GUESS_BYTES);
    this.#accept(frame, new ByteReader(split.bytes, 0, size));
  }

  #accept({ type, version }: FrameReader, body: ByteReader): void {
    const record = readRecord(type, body, this.#port.sink?.inMap ?? false, version);
    if (record.kind === 'close' && record.error !== '') throw malformed('a close record has a body');
    this.#port.accept(record);
  }
}
