import { checkInteger, invalid, show } from '../errors.js';
import type { ByteReader } from './byte-reader.js';
import type { ByteWriter } from './byte-writer.js';
import { checkPayload, labelSize, sizeOf, type Payload } from './bytes.js';

/** Where a packet keeps its type byte: last (Go ibus of 2020) or first (2021 and later). */
export type Wire = 'trailing' | 'leading';

/** An array has unnamed elements, a map has named ones, and an object has exactly one. */
export type SectionKind = 'array' | 'map' | 'object';

export interface SectionHeader {
  readonly kind: SectionKind;
  readonly type: string;
  readonly path: readonly string[];
}

/** A whole answer in one packet. */
export interface ResponsePacket<Data = Uint8Array> {
  readonly kind: 'response';
  readonly statusCode: number;
  readonly contentType: string;
  readonly data: Data;
}

/** A section travels with its first element. `name` is `''` outside maps. */
export interface SectionPacket<Data = Uint8Array> extends SectionHeader {
  readonly name: string;
  readonly data: Data;
}

/** One NATS message of an answer. */
export type Packet<Data = Uint8Array> =
  | ResponsePacket<Data>
  | SectionPacket<Data>
  /** `name` is present exactly when the open section is a map. */
  | { readonly kind: 'element'; readonly name?: string; readonly data: Data }
  /** `error` is `''` for success. */
  | { readonly kind: 'close'; readonly error: string }
  /** Where acknowledgements go. Leading wire only. */
  | { readonly kind: 'inbox'; readonly subject: string };

export const PACKET_TYPE = {
  response: 0,
  close: 1,
  map: 2,
  array: 3,
  object: 4,
  element: 5,
  inbox: 6,
} as const;

/** Indexed by type byte. */
export const PACKET_KINDS = Object.keys(PACKET_TYPE) as readonly Packet['kind'][];

/** A content type of 255 bytes crashes a Go requester. We read one, but never send it. */
const MAX_CONTENT_TYPE_BYTES = 254;
const MAX_PATH_PARTS = 255;

/** Checks a header against the wire's limits and returns its encoded size. */
export function headerSize({ type, path }: SectionHeader): number {
  if (!Array.isArray(path)) throw invalid(`a section path must be an array of strings, not ${show(path)}`);
  if (path.length > MAX_PATH_PARTS) {
    throw invalid(`a section path has ${path.length} parts; the limit is ${MAX_PATH_PARTS}`);
  }
  let size = 2 + labelSize(type, 'a section type');
  for (const part of path) size += 1 + labelSize(part, 'a path part');
  return size;
}

/** Checks a packet against the wire's limits and returns its encoded size, the same on both wires. */
export function packetSize(packet: Packet<Payload>): number {
  switch (packet.kind) {
    case 'element':
      return 1 + (packet.name === undefined ? 0 : nameSize(packet.name)) + dataSize(packet.data);
    case 'response':
      checkInteger(packet.statusCode, 'statusCode', 0, 0xffff);
      return 4 + labelSize(packet.contentType, 'contentType', MAX_CONTENT_TYPE_BYTES) + dataSize(packet.data);
    case 'map':
      return 1 + headerSize(packet) + nameSize(packet.name) + dataSize(packet.data);
    case 'array':
    case 'object':
      return 1 + headerSize(packet) + dataSize(packet.data);
    case 'close':
      return 1 + dataSize(packet.error);
    case 'inbox':
      return 1 + dataSize(packet.subject);
    default:
      throw invalid(`unknown packet kind ${show((packet as Packet).kind)}`);
  }
}

export function nameSize(name: string): number {
  return 1 + labelSize(name, 'an element name');
}

function dataSize(data: Payload): number {
  return sizeOf(checkPayload(data, 'data'));
}

/** A response has the same fields in the same order on both wires. */
export function writeResponse(writer: ByteWriter, packet: ResponsePacket<Payload>): void {
  writer.label(packet.contentType).uint16(packet.statusCode).payload(packet.data);
}

export function readResponse(reader: ByteReader): ResponsePacket {
  const contentType = reader.label('content type');
  return { kind: 'response', contentType, statusCode: reader.uint16('status'), data: reader.rest() };
}
