// Frames of the extended exchange. The format is specified in docs/wire.md.
import type { BusErrorCode } from '../errors.js';
import { PACKET_TYPE, type Packet, type Wire } from './packet.js';

/** A frame's first and last byte, so that neither wire can take it for a packet. */
export const FRAME_MARK = 0xe1;
export const SEQUENCE_OFFSET = 2;
export const WINDOW_OFFSET = 6;
export const INSTANCE_OFFSET = 10;
export const INSTANCE_LENGTH = 12;
/** Only version 2 has this byte. */
export const FLAGS_OFFSET = INSTANCE_OFFSET + INSTANCE_LENGTH;
export const WANTS_RECEIPT = 1;

/** Of the extension. */
export type Version = 1 | 2;

export function frameHeaderBytes(version: Version): number {
  return version === 1 ? FLAGS_OFFSET : FLAGS_OFFSET + 1;
}

const TOKEN = new RegExp(`^[\\w-]{${INSTANCE_LENGTH}}$`);

/** Whether a peer's text can name an instance or an upload, and so be part of a subject. */
export function isToken(text: unknown): text is string {
  return typeof text === 'string' && TOKEN.test(text);
}

/** A type byte, and a length in three groups of seven bits. */
export const RECORD_HEADER_BYTES = 4;
/** What a data record costs in credit beyond its body: the reader's bookkeeping. */
export const RECORD_COST = 64;
/** Added to a record's type when its body goes on in the next record. */
export const CONTINUED = 0x10;

export const FAILURE_TYPE = { failure: 7, refusal: 8 } as const;
export const HEADERS_TYPE = 9;

/** In the order of their numbers on the wire. Append only. */
export const FAILURE_CODES: readonly BusErrorCode[] = [
  'REMOTE',
  'TOO_LARGE',
  'SLOW_CONSUMER',
  'PEER_LOST',
  'CLOSED',
  'CANCELLED',
  'PERMISSION',
];

/** Why a stream was closed, or why a response could not be sent. */
export interface Failure {
  readonly code: BusErrorCode;
  /** The status of a `StatusError`. */
  readonly status?: number;
  readonly message: string;
}

/** A `failure` closes a stream; a `refusal` stands in for a response. */
export interface FailureRecord extends Failure {
  readonly kind: keyof typeof FAILURE_TYPE;
}

export type HeaderList = [name: string, value: string][];

export type FrameRecord<Data = Uint8Array> =
  Packet<Data> | FailureRecord | { readonly kind: 'headers'; readonly headers: HeaderList };

export function isFrame(wire: Wire, bytes: Uint8Array): boolean {
  return bytes[wire === 'trailing' ? bytes.length - 1 : 0] === FRAME_MARK;
}

/** Headers and the records that end an exchange cost nothing, so that they never wait for credit. */
export function recordCost(type: number, bodySize: number): number {
  return type === PACKET_TYPE.close || type >= FAILURE_TYPE.failure ? 0 : bodySize + RECORD_COST;
}
