import { Buffer } from 'node:buffer';
import { ByteReader } from '../codec/byte-reader.js';
import { readRecord, type FrameReader } from '../codec/frame-reader.js';
import { recordCost, type FrameRecord } from '../codec/frame.js';
import { PACKET_TYPE } from '../codec/packet.js';
import { BusError, malformed, tooLarge } from '../errors.js';
import type { SectionAssembler } from './section-assembler.js';

export interface RecordSink {
  /** Set once the answer has turned out to be a stream. */
  readonly assembler: SectionAssembler | undefined;
  readonly ended: boolean;
  accept(record: FrameRecord): void;
}

/** The most that a record's body holds besides its data: a section with the longest of everything. */
const MAX_HEAD_BYTES = 1 + 257 * 256;

/** The requester's end of an extended exchange: checks the sequence, rejoins records, counts credit. */
export class FrameInlet {
  /** The total cost that the handler has been told is consumed. */
  credited = 0;
  readonly #sink: RecordSink;
  readonly #windowBytes: number;
  readonly #largestBytes: number;
  #received = 0;
  #sequence = 0;
  #split: { type: number; bytes: Buffer; size: number } | undefined;

  constructor(sink: RecordSink, windowBytes: number, largestBytes: number) {
    this.#sink = sink;
    this.#windowBytes = windowBytes;
    this.#largestBytes = largestBytes;
  }

  /** Whether the handler is waiting for us, rather than we for it. */
  get windowFull(): boolean {
    return this.#received - this.credited >= this.#windowBytes;
  }

  /** Moves `credited` up to what is consumed, if that gains a quarter of the window or `always`. */
  advanceCredit(always: boolean): boolean {
    const gain = this.#received - (this.#sink.assembler?.heldBytes ?? 0) - this.credited;
    if (gain <= 0 || (!always && gain * 4 < this.#windowBytes)) return false;
    this.credited += gain;
    return true;
  }

  /** Throws `DATA_LOSS`, `MALFORMED` or `TOO_LARGE`. */
  read(frame: FrameReader): void {
    if (frame.sequence !== this.#sequence) {
      const what = frame.sequence < this.#sequence ? 'was repeated' : `came where ${this.#sequence} was due`;
      throw new BusError('DATA_LOSS', `the stream is not whole: frame ${frame.sequence} ${what}`);
    }
    if (frame.isHeartbeat) return;
    this.#sequence = (this.#sequence + 1) >>> 0;

    const sink = this.#sink;
    const overdrawn = this.windowFull;
    let cost = 0;
    while (!sink.ended && frame.next()) {
      const { type, buffer, start, end } = frame;
      cost += recordCost(type, end - start);
      if (overdrawn && cost > 0) throw malformed('the handler sent more than its window allows');
      const assembler = sink.assembler;
      if (frame.continued || this.#split !== undefined) this.#join(frame);
      else if (type === PACKET_TYPE.element && assembler?.inMap === false)
        assembler.element('', buffer, start, end);
      else this.#accept(type, new ByteReader(buffer, start, end));
    }
    this.#received += cost;
  }

  #join({ type, buffer, start, end, continued }: FrameReader): void {
    // A failure may cut in on a record that the handler has given up.
    if (this.#split?.type !== type) {
      if (this.#split && recordCost(type, 0) > 0) throw malformed('a split record was left unfinished');
      this.#split = { type, bytes: Buffer.alloc(0), size: 0 };
    }
    const split = this.#split;
    const size = split.size + end - start;
    const limit = this.#largestBytes + MAX_HEAD_BYTES;
    if (size > limit) throw tooLarge('a record', size, this.#largestBytes, 'maxBufferedBytes');
    if (size > split.bytes.length) {
      const grown = Buffer.allocUnsafe(continued ? Math.min(size * 2, limit) : size);
      split.bytes.copy(grown, 0, 0, split.size);
      split.bytes = grown;
    }
    split.size += buffer.copy(split.bytes, split.size, start, end);
    if (continued) return;
    this.#split = undefined;
    this.#accept(type, new ByteReader(split.bytes, 0, size));
  }

  #accept(type: number, body: ByteReader): void {
    const record = readRecord(type, body, this.#sink.assembler?.inMap ?? false);
    if (record.kind === 'close' && record.error !== '') throw malformed('a close record has a body');
    this.#sink.accept(record);
  }
}
