import { invalid, malformed, messageOf, show } from '../errors.js';
import { ByteReader } from './byte-reader.js';
import { ByteWriter } from './byte-writer.js';
import { textOf } from './bytes.js';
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
 * Reads one packet, or throws `MALFORMED`. Its `data` is a view on `bytes`. If the other wire can
 * read them, the error says so, and its `cause` is `{ wire, packet }`.
 *
 * @param inMap Whether the open section is a map. An element packet does not say if it has a name.
 */
export function decodePacket(wire: Wire, bytes: Uint8Array, inMap = false): Packet {
  checkWire(wire);
  try {
    return readPacket(wire, bytes, inMap);
  } catch (error) {
    throw explained(error, wire === 'trailing' ? 'leading' : 'trailing', bytes, inMap);
  }
}

function readPacket(wire: Wire, bytes: Uint8Array, inMap: boolean): Packet {
  const reader = new ByteReader(bytes);
  if (wire === 'trailing') return readTrailing(reader, inMap);
  return readLeading(reader.byte('type byte'), reader, inMap);
}

/** A stream that stores a request answers it, whether it could store it or not. */
const JETSTREAM_ACK = /^\{(?:"error":\{.{0,400}\},)?\s?"stream":\s?("[^"]{1,255}"),.*"seq":/;

function explained(error: unknown, other: Wire, bytes: Uint8Array, inMap: boolean): unknown {
  const stream = JETSTREAM_ACK.exec(textOf(bytes.subarray(0, 1024)))?.[1];
  if (stream !== undefined) {
    const advice = "take the queue's subjects out of that stream";
    return malformed(
      `the JetStream stream ${stream} acknowledged the request in place of an answer; ${advice}`,
    );
  }
  try {
    const cause = { wire: other, packet: readPacket(other, bytes, inMap) };
    return malformed(`${messageOf(error)}; it is valid on the ${other} wire, so set wire: '${other}'`, cause);
  } catch {
    return error;
  }
}
