import type { Buffer } from 'node:buffer';
import { malformed } from '../errors.js';
import { ByteReader } from './byte-reader.js';
import { asBuffer } from './bytes.js';
import {
  CONTINUED,
  FAILURE_CODES,
  FAILURE_TYPE,
  FRAME_HEADER_BYTES,
  FRAME_MARK,
  INSTANCE_OFFSET,
  RECORD_HEADER_BYTES,
  SEQUENCE_OFFSET,
  WINDOW_OFFSET,
  type FrameRecord,
} from './frame.js';
import { readLeading } from './leading.js';
import { EXTENSION_VERSION } from './offer.js';
import { PACKET_TYPE } from './packet.js';

/** A cursor over the records of one frame. Throws `MALFORMED` for anything out of bounds. */
export class FrameReader {
  readonly buffer: Buffer;
  readonly sequence: number;
  /** The current record's type, and whether its body goes on in the next record. */
  type = 0;
  continued = false;
  /** Where the current record's body lies in `buffer`. */
  start = FRAME_HEADER_BYTES;
  end = FRAME_HEADER_BYTES;

  constructor(bytes: Uint8Array) {
    if (
      bytes.length <= FRAME_HEADER_BYTES ||
      bytes[0] !== FRAME_MARK ||
      bytes[bytes.length - 1] !== FRAME_MARK
    ) {
      throw malformed('the frame is truncated');
    }
    if (bytes[1] !== EXTENSION_VERSION)
      throw malformed(`the frame has version ${bytes[1]}, which was not offered`);
    this.buffer = asBuffer(bytes);
    this.sequence = this.buffer.readUInt32LE(SEQUENCE_OFFSET);
  }

  get isHeartbeat(): boolean {
    return this.buffer.length === FRAME_HEADER_BYTES + 1;
  }

  get windowBytes(): number {
    return this.buffer.readUInt32LE(WINDOW_OFFSET);
  }

  /** Becomes a token of the control subject, so it is never taken on trust. */
  get instance(): string {
    const instance = this.buffer.toString('latin1', INSTANCE_OFFSET, FRAME_HEADER_BYTES);
    if (!/^[\w-]+$/.test(instance)) throw malformed("the frame's instance cannot be part of a subject");
    return instance;
  }

  /** Moves to the next record. False after the last. */
  next(): boolean {
    const { buffer, end: at } = this;
    const limit = buffer.length - 1;
    if (at === limit) return false;
    const start = at + RECORD_HEADER_BYTES;
    if (start > limit) throw malformed('the frame ends inside a record header');
    const low = buffer[at + 1]!;
    const middle = buffer[at + 2]!;
    const high = buffer[at + 3]!;
    const end = start + (low | (middle << 7) | (high << 14));
    if ((low | middle | high) > 0x7f || end > limit)
      throw malformed('a record runs past the end of its frame');
    this.type = buffer[at]! & ~CONTINUED;
    this.continued = (buffer[at]! & CONTINUED) !== 0;
    this.start = start;
    this.end = end;
    return true;
  }
}

/** Reads the whole body of a record. */
export function readRecord(type: number, body: ByteReader, inMap: boolean): FrameRecord {
  if (type < PACKET_TYPE.inbox) return readLeading(type, body, inMap);
  if (type !== FAILURE_TYPE.failure && type !== FAILURE_TYPE.refusal)
    throw malformed(`unknown record type ${type}`);
  return {
    kind: type === FAILURE_TYPE.failure ? 'failure' : 'refusal',
    code: FAILURE_CODES[body.byte('failure code')] ?? 'REMOTE',
    status: body.uint16('status') || undefined,
    message: body.restAsText(),
  };
}
