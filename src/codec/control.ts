// The messages of the extended exchange that are not frames. See docs/wire.md.
import { Buffer } from 'node:buffer';
import { malformed } from '../errors.js';
import { asBuffer, jsonOf } from './bytes.js';
import { INSTANCE_LENGTH, isToken } from './frame.js';
import type { Wire } from './packet.js';

/** Version 1's word to a sender. A credit is also the receiver's heartbeat. */
export interface Credit {
  readonly kind: 'credit' | 'cancel';
  /** The total cost of the records consumed so far, so the next credit makes up for a lost one. */
  readonly consumed: number;
  readonly id: string;
}

/** Version 2's credit, which also says what has arrived. */
export interface Receipt {
  readonly kind: 'receipt';
  readonly consumed: number;
  /** The number of the frame that is due. */
  readonly next: number;
  /** Asks for all from that frame on to be sent again. */
  readonly missing: boolean;
  readonly id: string;
}

/** A probe asks who has these exchanges; `done` says that their answers have arrived whole. */
export interface Roll {
  readonly kind: 'probe' | 'done';
  readonly ids: readonly string[];
}

export type Control = Credit | Receipt | Roll;

/** An instance's reply to a probe. */
export interface Claim {
  readonly instance: string;
  readonly held: readonly string[];
  /** Only in reply to a probe of this one instance. */
  readonly unknown: readonly string[];
}

/** A handler's receipt for an upload, or its cancel. The `id` is the name that the upload's frames are to carry. */
export interface UploadReceipt {
  readonly instance: string;
  readonly windowBytes: number;
  readonly receipt: Receipt | Credit;
}

const KINDS = ['credit', 'cancel', 'receipt', 'probe', 'done'] as const;
const CREDIT_BYTES = 9;
const RECEIPT_BYTES = 14;
/** Stands at both ends, so that neither wire can take the message for a packet. */
const UPLOAD_RECEIPT_MARK = 0xe2;
const UPLOAD_HEADER_BYTES = 1 + INSTANCE_LENGTH + 4;

/** Without an instance: the subject that reaches every instance serving the queue. */
export function controlSubject(queue: string, instance = 'all'): string {
  return `_IBUS.${queue}.${instance}`;
}

/** For requests that a peer of version 1, or of Go, would run without their upload or body. */
export function uploadSubject(queue: string, partition: number): string {
  return controlSubject(queue, `p${partition}`);
}

export function encodeControl(control: Control): Uint8Array {
  const kind = KINDS.indexOf(control.kind);
  if ('ids' in control) return Buffer.from(String.fromCharCode(kind) + control.ids.join(' '), 'latin1');
  const size = control.kind === 'receipt' ? RECEIPT_BYTES : CREDIT_BYTES;
  const bytes = Buffer.allocUnsafe(size + control.id.length);
  bytes[0] = kind;
  bytes.writeBigUInt64LE(BigInt(control.consumed), 1);
  if (control.kind === 'receipt') bytes[bytes.writeUInt32LE(control.next, CREDIT_BYTES)] = +control.missing;
  bytes.write(control.id, size, 'latin1');
  return bytes;
}

/** Nothing for a message that this version does not know, so that later versions can add kinds. */
export function decodeControl(message: Uint8Array): Control | undefined {
  const bytes = asBuffer(message);
  const kind = KINDS[bytes[0] ?? -1];
  if (kind === 'probe' || kind === 'done') return { kind, ids: bytes.toString('latin1', 1).split(' ') };
  const size = kind === 'receipt' ? RECEIPT_BYTES : CREDIT_BYTES;
  if (kind === undefined || bytes.length <= size) return undefined;
  const consumed = Number(bytes.readBigUInt64LE(1));
  const id = bytes.toString('latin1', size);
  if (kind !== 'receipt') return { kind, consumed, id };
  return {
    kind,
    consumed,
    next: bytes.readUInt32LE(CREDIT_BYTES),
    missing: (bytes[size - 1]! & 1) === 1,
    id,
  };
}

export function encodeClaim({ instance, held, unknown }: Claim): Uint8Array {
  return Buffer.from(JSON.stringify([instance, held, unknown]));
}

/** Throws `MALFORMED`. */
export function decodeClaim(bytes: Uint8Array): Claim {
  const items = jsonOf(bytes, 'the reply to a probe');
  const [instance, held, unknown] = Array.isArray(items) ? (items as unknown[]) : [];
  if (isToken(instance) && Array.isArray(held) && Array.isArray(unknown)) return { instance, held, unknown };
  throw malformed('the reply to a probe is no claim');
}

export function isUploadReceipt(wire: Wire, bytes: Uint8Array): boolean {
  return bytes[wire === 'trailing' ? bytes.length - 1 : 0] === UPLOAD_RECEIPT_MARK;
}

/** @param receipt An encoded receipt or cancel. */
export function wrapUploadReceipt(instance: string, windowBytes: number, receipt: Uint8Array): Uint8Array {
  const bytes = Buffer.alloc(UPLOAD_HEADER_BYTES + receipt.length + 1, UPLOAD_RECEIPT_MARK);
  bytes.write(instance, 1, 'latin1');
  bytes.set(receipt, bytes.writeUInt32LE(windowBytes, 1 + INSTANCE_LENGTH));
  return bytes;
}

/** Throws `MALFORMED`. */
export function decodeUploadReceipt(message: Uint8Array): UploadReceipt {
  const bytes = asBuffer(message);
  const receipt = decodeControl(bytes.subarray(UPLOAD_HEADER_BYTES, -1));
  const instance = bytes.toString('latin1', 1, 1 + INSTANCE_LENGTH);
  if (
    (receipt?.kind === 'receipt' || receipt?.kind === 'cancel') &&
    isToken(instance) &&
    isToken(receipt.id)
  ) {
    const windowBytes = bytes.readUInt32LE(1 + INSTANCE_LENGTH);
    if (windowBytes > 0) return { instance, windowBytes, receipt };
  }
  throw malformed('the receipt for the upload makes no sense');
}
