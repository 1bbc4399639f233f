import type { Buffer } from 'node:buffer';
import { malformed } from '../errors.js';
import { ByteReader } from './byte-reader.js';
import { asBuffer, jsonOf } from './bytes.js';
import {
  CONTINUED,
  FAILURE_CODES,
  FAILURE_TYPE,
  FLAGS_OFFSET,
  FRAME_MARK,
  frameHeaderBytes,
  HEADERS_TYPE,
  INSTANCE_OFFSET,
  isToken,
  WANTS_RECEIPT,
  type HeaderList,
  type Version,
  RECORD_HEADER_BYTES,
  SEQUENCE_OFFSET,
  WINDOW_OFFSET,
  type FrameRecord,
} from './frame.js';
import { readLeading } from './leading.js';
import { PACKET_TYPE } from './packet.js';

/** A cursor over the records of one frame. Throws `MALFORMED` for anything out of bounds. */
export class FrameReader {
  readonly buffer: Buffer;
  readonly version: Version;
  readonly sequence: number;
  /** The current record's type, and whether its body goes on in the next record. */
  type = 0;
  continued = false;
  /** Where the current record's body lies in `buffer`. */
  start: number;
  end: number;

  constructor(bytes: Uint8Array) {
    const version = bytes[1];
    if (bytes.length <= FLAGS_OFFSET || bytes[0] !== FRAME_MARK || bytes[bytes.length - 1] !== FRAME_MARK)
      throw malformed('the frame is truncated');
    if (version !== 1 && version !== 2)
      throw malformed(`the frame has version ${version}, which was not offered`);
    this.start = this.end = frameHeaderBytes(version);
    if (bytes.length <= this.end) throw malformed(`the frame is too short for version ${version}`);
    this.version = version;
    this.buffer = asBuffer(bytes);
    this.sequence = this.buffer.readUInt32LE(SEQUENCE_OFFSET);
  }

  get isHeartbeat(): boolean {
    return this.buffer.length === frameHeaderBytes(this.version) + 1;
  }

  get wantsReceipt(): boolean {
    return this.version > 1 && (this.buffer[FLAGS_OFFSET]! & WANTS_RECEIPT) !== 0;
  }

  get windowBytes(): number {
    return this.buffer.readUInt32LE(WINDOW_OFFSET);
  }

  /** Becomes a token of the control subject, so it is never taken on trust. */
  get instance(): string {
    const instance = this.buffer.toString('latin1', INSTANCE_OFFSET, FLAGS_OFFSET);
    if (!isToken(instance)) throw malformed("the frame's instance cannot be part of a subject");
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
export function readRecord(
  type: number,
  body: ByteReader,
  inMap: boolean,
  version: Version = 1,
): FrameRecord {
  if (type < PACKET_TYPE.inbox) return readLeading(type, body, inMap);
  if (type === HEADERS_TYPE && version > 1) return { kind: 'headers', headers: readHeaders(body.rest()) };
  if (type !== FAILURE_TYPE.failure && type !== FAILURE_TYPE.refusal)
    throw malformed(`unknown record type ${type}`);
  return {
    kind: type === FAILURE_TYPE.failure ? 'failure' : 'refusal',
    code: FAILURE_CODES[body.byte('failure code')] ?? 'REMOTE',
    status: body.uint16('status') || undefined,
    message: body.restAsText(),
  };
}

function readHeaders(bytes: Uint8Array): HeaderList {
  const list = jsonOf(bytes, 'the headers record');
  const isPair = (pair: unknown): boolean =>
    Array.isArray(pair) && pair.length === 2 && pair.every((text) => typeof text === 'string');
  if (Array.isArray(list) && list.every(isPair)) return list as HeaderList;
  throw malformed('the headers record is no list of names and values');
}
