import { Buffer } from 'node:buffer';
import {
  create,
  fromBinary,
  fromJson,
  fromJsonString,
  toBinary,
  toJsonString,
  type DescMessage,
  type JsonObject,
  type Message,
  type MessageShape,
  type Registry,
} from '@bufbuild/protobuf';
import { asBuffer, strictText, textOf, truncate, view } from '../codec/bytes.js';
import { preview } from '../codec/explain.js';
import { invalid, malformed, messageOf, show } from '../errors.js';
import type { Encoding } from './definition-types.js';
import { checkInit } from './message-init.js';
import { NrpcError } from './nrpc-error.js';
import { Error_Type, ErrorSchema, HeartBeatSchema } from './nrpc_pb.js';

/** The same byte in both encodings. */
export const KEEP_ALIVE = Uint8Array.of(0);

const ERROR_KEY = '__error__';
const JSON_ERROR = /^\s*\{\s*"__error__"\s*:/;
/** Left to its defaults, a `CLIENT` error without text would be a keep-alive. */
const BLANK_CLIENT_ERROR = Uint8Array.of(0, 8, 0);

export function isKeepAlive(data: Uint8Array): boolean {
  return data.length === 1 && data[0] === 0;
}

export function isEncoding(value: unknown): value is Encoding {
  return value === 'protobuf' || value === 'json';
}

/** Writes and reads every nRPC payload in one encoding. */
export class Payloads {
  readonly encoding: Encoding;
  readonly #json: boolean;
  readonly #registry: Registry | undefined;

  constructor(encoding: Encoding, registry: Registry | undefined) {
    if (!isEncoding(encoding)) throw invalid(`an encoding is "protobuf" or "json", not ${show(encoding)}`);
    if (registry !== undefined && typeof registry?.getMessage !== 'function')
      throw invalid(`registry must come from createRegistry, not be ${show(registry)}`);
    this.encoding = encoding;
    this.#json = encoding === 'json';
    this.#registry = registry;
  }

  /** Throws `INVALID_ARGUMENT`. A message without fields, such as `Void`, may be left out. */
  encode(schema: DescMessage, value: unknown): Uint8Array {
    const init = value === undefined && schema.fields.length === 0 ? {} : value;
    checkInit(schema, init);
    try {
      const message = create(schema, init as Message);
      return this.#json
        ? Buffer.from(toJsonString(schema, message, { registry: this.#registry }))
        : toBinary(schema, message);
    } catch (error) {
      throw invalid(`not a valid ${schema.typeName}: ${messageOf(error)}`, error);
    }
  }

  /** Throws `MALFORMED`, also for an unknown JSON key, as Go does. */
  decode<D extends DescMessage>(schema: D, data: Uint8Array): MessageShape<D> {
    try {
      if (!this.#json) return fromBinary(schema, view(data));
      const text = strictText(asBuffer(data), 0, data.length, 'the JSON');
      return fromJsonString(schema, text, { registry: this.#registry });
    } catch (error) {
      throw malformed(`not a ${schema.typeName} in ${this.encoding}: ${messageOf(error)}`, error);
    }
  }

  /** The count in a reply that ends a stream, or nothing for a message. Throws the reply's `NrpcError`, or `MALFORMED`. */
  endIn(data: Uint8Array): number | undefined {
    const error = this.#errorIn(data);
    if (!error) return undefined;
    if (error.type === Error_Type.EOS) return error.msgCount;
    const type = Error_Type[error.type] as NrpcError['type'] | undefined;
    throw new NrpcError(type ?? 'SERVER', error.message);
  }

  /** For the packet log. Throws `MALFORMED`. */
  explain(data: Uint8Array): string[] {
    if (isKeepAlive(data)) return ['keep-alive'];
    const error = this.#errorIn(data);
    if (!error) return [`message ${preview(data)}`];
    if (error.type === Error_Type.EOS) return [`end of stream after ${error.msgCount} items`];
    return [`error ${Error_Type[error.type]} ${preview(Buffer.from(error.message))}`];
  }

  /** Shortens the text until the error fits in `maxBytes`. */
  encodeError({ type, message }: NrpcError, maxBytes: number): Uint8Array {
    for (let room = maxBytes; ; room >>= 1) {
      const data = this.#envelope({
        type: Error_Type[type],
        message: truncate(message.toWellFormed(), room),
      });
      if (data.length <= maxBytes || room === 0) return isKeepAlive(data) ? BLANK_CLIENT_ERROR : data;
    }
  }

  encodeEnd(count: number): Uint8Array {
    return this.#envelope({ type: Error_Type.EOS, msgCount: count });
  }

  encodeHeartbeat(lastbeat: boolean): Uint8Array {
    return this.encode(HeartBeatSchema, { lastbeat });
  }

  /** Throws `MALFORMED`. Zero bytes is an ordinary heartbeat in JSON too. */
  isLastbeat(data: Uint8Array): boolean {
    return data.length > 0 && this.decode(HeartBeatSchema, data).lastbeat;
  }

  #envelope(error: object): Uint8Array {
    const body = this.encode(ErrorSchema, error);
    return this.#json ? Buffer.from(`{"${ERROR_KEY}":${textOf(body)}}`) : Buffer.concat([KEEP_ALIVE, body]);
  }

  #errorIn(data: Uint8Array): MessageShape<typeof ErrorSchema> | undefined {
    if (!this.#json) return data[0] === 0 ? this.decode(ErrorSchema, data.subarray(1)) : undefined;
    if (!asBuffer(data).includes(ERROR_KEY)) return undefined;
    const text = textOf(data);
    if (!JSON_ERROR.test(text)) return undefined;
    try {
      const envelope = JSON.parse(text) as JsonObject;
      return fromJson(ErrorSchema, envelope[ERROR_KEY] ?? null, { ignoreUnknownFields: true });
    } catch (error) {
      throw malformed(`not an nrpc.Error in json: ${messageOf(error)}`, error);
    }
  }
}
