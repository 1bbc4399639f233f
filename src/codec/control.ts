// Messages from requester to handler in the extended exchange. See docs/wire.md.
import { Buffer } from 'node:buffer';
import { asBuffer } from './bytes.js';

export interface Control {
  /** A credit is also the requester's heartbeat. */
  readonly kind: 'credit' | 'cancel';
  /** The total cost of the records consumed so far, so the next credit makes up for a lost one. */
  readonly consumed: number;
  readonly id: string;
}

const KINDS = ['credit', 'cancel'] as const;
const ID_OFFSET = 9;

/** Without an instance: the subject that reaches every instance serving the queue. */
export function controlSubject(queue: string, instance = 'all'): string {
  return `_IBUS.${queue}.${instance}`;
}

export function encodeControl({ kind, consumed, id }: Control): Uint8Array {
  const bytes = Buffer.allocUnsafe(ID_OFFSET + id.length);
  bytes[0] = KINDS.indexOf(kind);
  bytes.writeBigUInt64LE(BigInt(consumed), 1);
  bytes.write(id, ID_OFFSET, 'latin1');
  return bytes;
}

/** Nothing for a message that this version does not know, so that later versions can add kinds. */
export function decodeControl(bytes: Uint8Array): Control | undefined {
  const kind = KINDS[bytes[0] ?? -1];
  if (kind === undefined || bytes.length <= ID_OFFSET) return undefined;
  const buffer = asBuffer(bytes);
  return { kind, consumed: Number(buffer.readBigUInt64LE(1)), id: buffer.toString('latin1', ID_OFFSET) };
}
