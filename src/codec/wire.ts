import { invalid, show } from '../errors.js';
import { ByteReader } from './byte-reader.js';
import { ByteWriter } from './byte-writer.js';
import { readLeading, writeLeading } from './leading.js';
import { packetSize, type Packet, type Wire } from './packet.js';
import { readTrailing, writeTrailing } from './trailing.js';

export function checkWire(wire: unknown): Wire {
  if (wire === 'trailing' || wire === 'leading') return wire;
  throw invalid(`wire must be 'trailing' or 'leading', not ${show(wire)}`);
}

/** Writes one packet; string data goes as UTF-8. A field over its limit is `INVALID_ARGUMENT`. */
export function encodePacket(wire: Wire, packet: Packet<Uint8Array | string>): Uint8Array {
  const writer = new ByteWriter(packetSize(packet));
  if (checkWire(wire) === 'trailing') writeTrailing(writer, packet);
  else writeLeading(writer, packet);
  return writer.bytes;
}

/**
 * Reads one packet, or throws `MALFORMED`. Its `data` is a view on `bytes`.
 *
 * @param inMap Whether the open section is a map. An element packet does not say if it has a name.
 */
export function decodePacket(wire: Wire, bytes: Uint8Array, inMap = false): Packet {
  const reader = new ByteReader(bytes);
  if (checkWire(wire) === 'trailing') return readTrailing(reader, inMap);
  return readLeading(reader.byte('type byte'), reader, inMap);
}
