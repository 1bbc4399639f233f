import { malformed } from '../errors.js';
import type { ByteReader } from './byte-reader.js';
import type { ByteWriter } from './byte-writer.js';
import type { Payload } from './bytes.js';
import { PACKET_KINDS, PACKET_TYPE, readResponse, writeResponse, type Packet } from './packet.js';

/** What a requester publishes to the control inbox after each section or element packet. */
export const GO_ON = 0;
/** What it publishes there when it leaves. */
export const NO_CONSUMER = 1;

export function writeLeading(writer: ByteWriter, packet: Packet<Payload>): void {
  writer.byte(PACKET_TYPE[packet.kind]);
  switch (packet.kind) {
    case 'element':
      if (packet.name !== undefined) writer.label(packet.name);
      writer.payload(packet.data);
      break;
    case 'response':
      writeResponse(writer, packet);
      break;
    case 'close':
      writer.payload(packet.error);
      break;
    case 'inbox':
      writer.payload(packet.subject);
      break;
    default:
      writer.byte(packet.path.length);
      for (const part of packet.path) writer.label(part);
      writer.label(packet.type);
      if (packet.kind === 'map') writer.label(packet.name);
      writer.payload(packet.data);
  }
}

/** Reads what follows the type byte. */
export function readLeading(typeByte: number, reader: ByteReader, inMap: boolean): Packet {
  const kind = PACKET_KINDS[typeByte];
  switch (kind) {
    case 'element':
      return inMap
        ? { kind, name: reader.label('element name'), data: reader.rest() }
        : { kind, data: reader.rest() };
    case 'response':
      return readResponse(reader);
    case 'close':
      return { kind, error: reader.restAsText() };
    case 'inbox':
      return { kind, subject: reader.restAsText() };
    case undefined:
      throw malformed(`no packet of the leading wire starts with byte ${typeByte}`);
    default: {
      const path: string[] = [];
      for (let left = reader.byte('path'); left > 0; left--) path.push(reader.label('path part'));
      const type = reader.label('section type');
      const name = kind === 'map' ? reader.label('element name') : '';
      return { kind, type, path, name, data: reader.rest() };
    }
  }
}
