import { ByteReader } from './byte-reader.js';
import { textOf } from './bytes.js';
import { decodeControl, decodeUploadReceipt, isUploadReceipt, type Control } from './control.js';
import { FrameReader, readRecord } from './frame-reader.js';
import { FRAME_MARK, isFrame, type FrameRecord } from './frame.js';
import { GO_ON } from './leading.js';
import type { Wire } from './packet.js';
import { decodePacket } from './wire.js';

const PREVIEW_BYTES = 120;

/** Puts the messages of one answer into words, for people. It follows which section is open. */
export class AnswerExplainer {
  readonly #wire: Wire;
  #inMap: boolean;
  #inSplitRecord = false;

  constructor(wire: Wire, inMap = false) {
    this.#wire = wire;
    this.#inMap = inMap;
  }

  /** A line for a packet; for a frame, a line and one more for each record. Throws `MALFORMED`. */
  explain(bytes: Uint8Array): string[] {
    if (isUploadReceipt(this.#wire, bytes))
      return [`upload ${describeControl(decodeUploadReceipt(bytes).receipt)}`];
    if (!isFrame(this.#wire, bytes)) return [this.#record(decodePacket(this.#wire, bytes, this.#inMap))];
    const frame = new FrameReader(bytes);
    const title = frame.isHeartbeat ? 'heartbeat before frame' : 'frame';
    const lines = [`${title} ${frame.sequence} from ${frame.instance}, window ${frame.windowBytes}`];
    while (frame.next()) {
      const { buffer, type, start, end, continued } = frame;
      if (continued || this.#inSplitRecord)
        lines.push(`  ${end - start} bytes of a split record, type ${type}`);
      else
        lines.push(
          `  ${this.#record(readRecord(type, new ByteReader(buffer, start, end), this.#inMap, frame.version))}`,
        );
      this.#inSplitRecord = continued;
    }
    return lines;
  }

  #record(record: FrameRecord): string {
    switch (record.kind) {
      case 'response':
        return `response ${record.statusCode} ${quote(record.contentType)}: ${preview(record.data)}`;
      case 'element':
        return element(record.name, record.data);
      case 'close':
        return record.error === '' ? 'close' : `close with error ${quote(record.error)}`;
      case 'headers':
        return `headers ${quote(record.headers)}`;
      case 'inbox':
        return `control inbox ${quote(record.subject)}`;
      case 'failure':
      case 'refusal':
        return `${record.kind} ${record.code}${record.status ? ` ${record.status}` : ''} ${quote(record.message)}`;
      default: {
        this.#inMap = record.kind === 'map';
        const first = element(this.#inMap ? record.name : undefined, record.data);
        return `${record.kind} section ${quote(record.type)} path ${quote(record.path)}, ${first}`;
      }
    }
  }
}

/** A message from requester to handler, on the leading wire or in the extended exchange. */
export function explainControl(bytes: Uint8Array): string {
  if (bytes[0] === FRAME_MARK) return `upload frame (${bytes.length} bytes)`;
  const control = decodeControl(bytes);
  return control ? describeControl(control) : bytes[0] === GO_ON ? 'go on' : 'no consumer';
}

export function describeControl(control: Control): string {
  if ('ids' in control) return `${control.kind} for exchanges ${quote(control.ids)}`;
  const title = `${control.kind} for exchange ${quote(control.id)}`;
  if (control.kind === 'cancel') return title;
  const due =
    control.kind === 'receipt' ? `, frame ${control.next} ${control.missing ? 'missing' : 'due'}` : '';
  return `${title}, ${control.consumed} consumed${due}`;
}

function element(name: string | undefined, data: Uint8Array): string {
  return `element${name === undefined ? '' : ` ${quote(name)}`}: ${preview(data)}`;
}

export function preview(data: Uint8Array, limit = PREVIEW_BYTES): string {
  const text = printable(textOf(data.subarray(0, limit)));
  return `${text}${data.length > limit ? '…' : ''} (${data.length} bytes)`;
}

function quote(value: unknown): string {
  return printable(JSON.stringify(value));
}

/** Escapes the characters with which a peer's text could steer a terminal or forge a line. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
