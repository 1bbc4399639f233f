// Postman's two protobuf messages. Go puts any bytes into their strings, so those are read as Latin-1.
import { Buffer } from 'node:buffer';
import type { BinaryReader, BinaryWriter } from '@bufbuild/protobuf/wire';
import { asBuffer, NO_BYTES, textOf } from '../codec/bytes.js';
import type { Peers } from './peers.js';

export interface RequestMessage {
  id: string;
  method: string;
  endpoint: string;
  headers: string[];
  /** Empty if no answer is wanted. */
  responseQueue: string;
  body: Uint8Array;
  /** The caller's name. */
  service: string;
}

export interface ResponseMessage {
  requestId: string;
  statusCode: number;
  headers: string[];
  body: Uint8Array;
}

/** A damaged message keeps the fields before the damage, which may tell whom to answer. */
export type Decoded<Message> = Message & { damaged: boolean };

const VARINT = 0;
const LENGTH_DELIMITED = 2;
/** An entry of two bytes weighs a hundred once it is read. Node's HTTP takes fewer headers than this. */
const MAX_REPEATS = 4096;

export class MessageCodec {
  readonly #wire: Peers['wire'];

  constructor(wire: Peers['wire']) {
    this.#wire = wire;
  }

  encodeRequest({ id, method, endpoint, headers, responseQueue, body, service }: RequestMessage): Buffer {
    const writer = new this.#wire.BinaryWriter();
    [id, method, endpoint, headers, responseQueue, body, service].forEach((value, index) =>
      writeField(writer, index + 1, value),
    );
    return asBuffer(writer.finish());
  }

  encodeResponse({ requestId, statusCode, headers, body }: ResponseMessage): Buffer {
    const writer = new this.#wire.BinaryWriter();
    [requestId, statusCode, headers, body].forEach((value, index) => writeField(writer, index + 1, value));
    return asBuffer(writer.finish());
  }

  decodeRequest(bytes: Uint8Array): Decoded<RequestMessage> {
    const { fields, damaged } = this.#read(bytes, 7);
    return {
      id: latin1(fields.get(1)?.at(-1)),
      method: latin1(fields.get(2)?.at(-1)),
      endpoint: latin1(fields.get(3)?.at(-1)),
      headers: fields.get(4)?.map(latin1) ?? [],
      responseQueue: textOf(fields.get(5)?.at(-1) ?? NO_BYTES),
      body: fields.get(6)?.at(-1) ?? NO_BYTES,
      service: latin1(fields.get(7)?.at(-1)),
      damaged,
    };
  }

  decodeResponse(bytes: Uint8Array): Decoded<ResponseMessage> {
    const { fields, integer, damaged } = this.#read(bytes, 4, 2);
    return {
      requestId: latin1(fields.get(1)?.at(-1)),
      statusCode: integer,
      headers: fields.get(3)?.map(latin1) ?? [],
      body: fields.get(4)?.at(-1) ?? NO_BYTES,
      damaged,
    };
  }

  /** Every field up to `lastField` holds bytes, but for `integerField`. Later ones are skipped. */
  #read(bytes: Uint8Array, lastField: number, integerField?: number): Reading {
    const reader: BinaryReader = new this.#wire.BinaryReader(bytes);
    const reading: Reading = { fields: new Map(), integer: 0, damaged: false };
    try {
      while (reader.pos < reader.len) {
        const [number, type] = reader.tag();
        const expected: number = number === integerField ? VARINT : LENGTH_DELIMITED;
        if (number > lastField) reader.skip(type, number);
        else if (Number(type) !== expected) return { ...reading, damaged: true };
        else if (number === integerField) reading.integer = reader.int32();
        else {
          const values = reading.fields.get(number) ?? [];
          if (values.push(reader.bytes()) > MAX_REPEATS) return { ...reading, damaged: true };
          reading.fields.set(number, values);
        }
      }
      return reading;
    } catch {
      return { ...reading, damaged: true };
    }
  }
}

interface Reading {
  readonly fields: Map<number, Uint8Array[]>;
  integer: number;
  readonly damaged: boolean;
}

function writeField(
  writer: BinaryWriter,
  number: number,
  value: number | string | string[] | Uint8Array,
): void {
  if (typeof value === 'number') writer.tag(number, VARINT).int32(value);
  else if (Array.isArray(value)) for (const each of value) writeField(writer, number, each);
  else if (value.length > 0) {
    writer
      .tag(number, LENGTH_DELIMITED)
      .bytes(typeof value === 'string' ? Buffer.from(value, 'latin1') : value);
  }
}

function latin1(bytes: Uint8Array = NO_BYTES): string {
  return asBuffer(bytes).toString('latin1');
}
