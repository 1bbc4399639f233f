import { Buffer } from 'node:buffer';
import { ByteWriter, writePayload } from './byte-writer.js';
import { NO_BYTES, sizeOf, view, type Payload } from './bytes.js';
import {
  CONTINUED,
  FAILURE_CODES,
  FAILURE_TYPE,
  FLAGS_OFFSET,
  FRAME_MARK,
  frameHeaderBytes,
  HEADERS_TYPE,
  WANTS_RECEIPT,
  type Version,
  INSTANCE_OFFSET,
  RECORD_COST,
  RECORD_HEADER_BYTES,
  recordCost,
  SEQUENCE_OFFSET,
  WINDOW_OFFSET,
  type FailureRecord,
  type FrameRecord,
} from './frame.js';
import { PACKET_TYPE } from './packet.js';
import { TextRun } from './text-run.js';
import { encodePacket } from './wire.js';

export interface FrameShape {
  /** Default 1. */
  readonly version?: Version;
  readonly instance: string;
  readonly windowBytes: number;
  /** A frame is finished once its records cost this much. */
  readonly batchBytes: number;
  /** No frame is longer; a record that needs more is split. */
  readonly maxFrameBytes: number;
}

const SMALLEST_BUFFER = 512;

/** Packs records into frames. It copies what it is given, and hands each frame over for good. */
export class FrameWriter {
  /** The cost of the records in the unfinished frame. */
  pendingCost = 0;
  readonly #shape: FrameShape;
  readonly #onFrame: (frame: Uint8Array, cost: number) => void;
  readonly #allocate: (size: number) => Buffer;
  readonly #run = new TextRun();
  #buffer: Buffer | undefined;
  readonly #headerBytes: number;
  #offset: number;
  /** Each buffer is sized like the frame before it, so short streams stay cheap. */
  #lastSize = 0;

  /** @param allocate May return more than was asked for, up to `maxFrameBytes`. */
  constructor(
    shape: FrameShape,
    onFrame: (frame: Uint8Array, cost: number) => void,
    allocate: (size: number) => Buffer = (size) => Buffer.allocUnsafe(size),
  ) {
    this.#shape = shape;
    this.#offset = this.#headerBytes = frameHeaderBytes(shape.version ?? 1);
    this.#onFrame = onFrame;
    this.#allocate = allocate;
  }

  /** The same as `write` for an element whose name has been checked, without measuring it first. */
  element(name: string | undefined, data: Payload): void {
    const buffer = this.#buffer;
    const isText = typeof data === 'string';
    if (
      isText &&
      name === undefined &&
      buffer !== undefined &&
      this.#run.add(data, buffer.length - this.#offset)
    ) {
      if ((this.pendingCost += data.length + RECORD_COST) >= this.#shape.batchBytes) this.flush();
      return;
    }
    this.#writeRun();
    this.#writeElement(name, data);
  }

  write(record: FrameRecord<Payload>): void {
    this.#writeRun();
    if (record.kind === 'close' && record.error === '')
      return this.#append(PACKET_TYPE.close, NO_BYTES, NO_BYTES, 0);
    const data = 'data' in record ? record.data : NO_BYTES;
    const packet = encodeWithoutData(record);
    const type = packet[0]!;
    const head = view(packet, 1);
    const size = head.length + sizeOf(data);
    const room = this.#shape.maxFrameBytes - this.#headerBytes - RECORD_HEADER_BYTES - 1;
    if (size <= room) return this.#append(type, head, data, size);

    const isBare = head.length === 0 && typeof data !== 'string';
    const body = isBare ? data : new ByteWriter(size).payload(head).payload(data).bytes;
    for (let start = 0; start < size; start += room) {
      const end = Math.min(size, start + room);
      this.#append(end < size ? type | CONTINUED : type, NO_BYTES, view(body, start, end), end - start);
    }
  }

  /** Finishes the frame, if it holds any record. */
  flush(): void {
    this.#writeRun();
    const buffer = this.#buffer;
    if (buffer === undefined) return;
    const cost = this.pendingCost;
    const frame = this.#seal(buffer, this.#offset);
    this.#lastSize = frame.length;
    this.discard();
    this.#onFrame(frame, cost);
  }

  discard(): void {
    this.#run.clear();
    this.#buffer = undefined;
    this.#offset = this.#headerBytes;
    this.pendingCost = 0;
  }

  /** A frame without records, which only shows that the handler lives. */
  heartbeat(): Uint8Array {
    return this.#seal(Buffer.allocUnsafe(this.#headerBytes + 1), this.#headerBytes);
  }

  #writeRun(): void {
    if (this.#run.isEmpty) return;
    const { written, texts } = this.#run.writeTo(this.#buffer as Buffer, this.#offset);
    this.#offset += written;
    if (written > 0) return;
    for (const text of texts) this.pendingCost -= text.length + RECORD_COST;
    for (const text of texts) this.#writeElement(undefined, text);
  }

  #writeElement(name: string | undefined, data: Payload): void {
    const buffer = this.#buffer;
    const start = this.#offset + RECORD_HEADER_BYTES;
    const most = (typeof data === 'string' ? data.length * 3 : data.length) + (name ? name.length * 3 : 0);
    if (buffer === undefined || start + most + 2 > buffer.length)
      return this.write({ kind: 'element', name, data });
    let end = start;
    if (name !== undefined) end += 1 + (buffer[start] = writePayload(buffer, start + 1, name));
    end += writePayload(buffer, end, data);
    this.#commit(buffer, PACKET_TYPE.element, end - start, end - start + RECORD_COST);
  }

  #append(type: number, head: Uint8Array, data: Payload, size: number): void {
    const buffer = this.#reserve(RECORD_HEADER_BYTES + size + 1);
    const start = this.#offset + RECORD_HEADER_BYTES;
    writePayload(buffer, start + writePayload(buffer, start, head), data);
    this.#commit(buffer, type, size, recordCost(type & ~CONTINUED, size));
  }

  #reserve(size: number): Buffer {
    const { batchBytes, maxFrameBytes } = this.#shape;
    if (this.#offset + size > maxFrameBytes) this.flush();
    const needed = this.#offset + size;
    const old = this.#buffer;
    if (old !== undefined && needed <= old.length) return old;
    const wanted = Math.max(SMALLEST_BUFFER, old ? old.length * 4 : this.#lastSize + SMALLEST_BUFFER);
    const buffer = this.#allocate(Math.max(needed, Math.min(wanted, batchBytes, maxFrameBytes)));
    old?.copy(buffer, 0, 0, this.#offset);
    return (this.#buffer = buffer);
  }

  #commit(buffer: Buffer, type: number, size: number, cost: number): void {
    const at = this.#offset;
    buffer[at] = type;
    buffer[at + 1] = size & 0x7f;
    buffer[at + 2] = (size >> 7) & 0x7f;
    buffer[at + 3] = size >> 14;
    this.#offset = at + RECORD_HEADER_BYTES + size;
    if ((this.pendingCost += cost) >= this.#shape.batchBytes) this.flush();
  }

  #seal(buffer: Buffer, end: number): Uint8Array {
    buffer[0] = buffer[end] = FRAME_MARK;
    buffer[1] = this.#shape.version ?? 1;
    buffer.writeUInt32LE(0, SEQUENCE_OFFSET);
    buffer.writeUInt32LE(this.#shape.windowBytes, WINDOW_OFFSET);
    writePayload(buffer, INSTANCE_OFFSET, this.#shape.instance);
    return view(buffer, 0, end + 1);
  }
}

/** Frames are numbered as they leave, so that dropping those still queued opens no gap. */
export function numberFrame(frame: Uint8Array, sequence: number): Uint8Array {
  for (let byte = 0; byte < 4; byte++) frame[SEQUENCE_OFFSET + byte] = sequence >>> (8 * byte);
  return frame;
}

/** Sets the flags of a frame of version 2, anew each time that it leaves. */
export function flagFrame(frame: Uint8Array, wantsReceipt: boolean): Uint8Array {
  frame[FLAGS_OFFSET] = wantsReceipt ? WANTS_RECEIPT : 0;
  return frame;
}

/** A record's type byte, and as much of its body as comes before the data. */
function encodeWithoutData(record: FrameRecord<Payload>): Uint8Array {
  if (record.kind === 'headers')
    return Buffer.from(String.fromCharCode(HEADERS_TYPE) + JSON.stringify(record.headers));
  if ('code' in record) return encodeFailure(record);
  return encodePacket('leading', 'data' in record ? { ...record, data: NO_BYTES } : record);
}

function encodeFailure({ kind, code, status = 0, message }: FailureRecord): Uint8Array {
  const writer = new ByteWriter(4 + sizeOf(message)).byte(FAILURE_TYPE[kind]);
  return writer
    .byte(Math.max(0, FAILURE_CODES.indexOf(code)))
    .uint16(status)
    .payload(message).bytes;
}
