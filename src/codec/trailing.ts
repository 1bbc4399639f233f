import { invalid, malformed } from '../errors.js';
import type { ByteReader } from './byte-reader.js';
import type { ByteWriter } from './byte-writer.js';
import type { Payload } from './bytes.js';
import { PACKET_KINDS, PACKET_TYPE, readResponse, writeResponse, type Packet } from './packet.js';

export function writeTrailing(writer: ByteWriter, packet: Packet<Payload>): void {
  switch (packet.kind) {
    case 'element':
      writer.payload(packet.data);
      if (packet.name !== undefined) writer.lastLabel(packet.name);
      break;
    case 'response':
      writeResponse(writer, packet);
      break;
    case 'close':
      writer.payload(packet.error);
      break;
    case 'inbox':
      throw invalid('the trailing wire has no control inbox packet');
    default:
      writer.payload(packet.data);
      if (packet.kind === 'map') writer.lastLabel(packet.name);
      writer.lastLabel(packet.type);
      for (const part of packet.path) writer.lastLabel(part);
      writer.byte(packet.path.length);
  }
  writer.byte(PACKET_TYPE[packet.kind]);
}

export function readTrailing(reader: ByteReader, inMap: boolean): Packet {
  const typeByte = reader.lastByte('type byte');
  const kind = PACKET_KINDS[typeByte];
  switch (kind) {
    case 'element':
      return inMap
        ? { kind, name: reader.lastLabel('element name'), data: reader.rest() }
        : { kind, data: reader.rest() };
    case 'response':
      return readResponse(reader);
    case 'close':
      return { kind, error: reader.restAsText() };
    case 'inbox':
    case undefined:
      throw malformed(`no packet of the trailing wire ends in byte ${typeByte}`);
    default: {
      const path: string[] = [];
      for (let left = reader.lastByte('path'); left > 0; left--) path.push(reader.lastLabel('path part'));
      const type = reader.lastLabel('section type');
      const name = kind === 'map' ? reader.lastLabel('element name') : '';
      return { kind, type, path: path.reverse(), name, data: reader.rest() };
    }
  }
}
