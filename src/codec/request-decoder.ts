import { Buffer } from 'node:buffer';
import { isRecord, malformed, messageOf, show, StatusError } from '../errors.js';
import { asBuffer, jsonOf, NO_BYTES, parseJson, strictText, textOf, view } from './bytes.js';
import { numberSource } from './json-members.js';
import { OFFER_MEMBER, readOffer, type Offer } from './offer.js';
import { isInt64, memberNamed, METHODS, type Method, type Request } from './request.js';

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;

export class ReceivedRequest implements Request {
  queueId = '';
  wsid = 0n;
  partitionNumber = 0;
  method: Method = 'GET';
  resource = '';
  header: Record<string, string[]> = {};
  query: Record<string, string[]> = {};
  body: Uint8Array = NO_BYTES;
  attachments: Record<string, string> = {};
  extra: Record<string, unknown> = {};
  declare upload?: AsyncIterable<Uint8Array>;
  #headers: Headers | undefined;

  get headers(): Headers {
    if (this.#headers) return this.#headers;
    const headers = (this.#headers = new Headers());
    for (const [name, values] of Object.entries(this.header))
      if (HEADER_NAME.test(name)) for (const value of values) headers.append(name, asHeaderValue(value));
    return headers;
  }

  text(): string {
    return textOf(this.body);
  }

  json<T>(): T {
    try {
      return jsonOf(this.body, 'the request body') as T;
    } catch (error) {
      throw new StatusError(400, messageOf(error), { cause: error });
    }
  }
}

/** `Headers` holds bytes, as HTTP does: what is beyond Latin-1 goes as UTF-8, and a line break as a space. */
function asHeaderValue(text: string): string {
  const bytes = /[^\0-\xff]/.test(text) ? Buffer.from(text).toString('latin1') : text;
  return bytes.replace(/[\0\r\n]/g, ' ');
}

/** Reads the request JSON as Go does, or throws `MALFORMED`. */
export function decodeRequest(bytes: Uint8Array): Request {
  return decodeRequestAndOffer(bytes).request;
}

export function decodeRequestAndOffer(bytes: Uint8Array): {
  request: ReceivedRequest;
  offer: Offer | undefined;
} {
  const json = strictText(asBuffer(bytes), 0, bytes.length, 'the request');
  const members = parseJson(json, 'the request');
  if (!isRecord(members)) throw malformed('the request is not a JSON object');

  const request = new ReceivedRequest();
  let offer: Offer | undefined;
  for (const name in members) {
    const value = members[name];
    const member = memberNamed(name);
    if (member === undefined) {
      // Plain assignment would treat a member called `__proto__` as the prototype.
      Object.defineProperty(request.extra, name, {
        value,
        enumerable: true,
        writable: true,
        configurable: true,
      });
    }
    if (value === null) continue;
    switch (member) {
      case 'Method':
        request.method = (typeof value === 'number' && METHODS[value]) || refuse(member, '0 to 4', value);
        break;
      case 'QueueID':
        request.queueId = readString(member, value);
        break;
      case 'WSID':
        request.wsid = readWsid(value, json);
        break;
      case 'PartitionNumber':
        if (!Number.isSafeInteger(value)) refuse(member, 'an integer', value);
        request.partitionNumber = value as number;
        break;
      case 'Header':
        request.header = readRecord(member, value, readStrings);
        break;
      case 'Resource':
        request.resource = readString(member, value);
        break;
      case 'Query':
        request.query = readRecord(member, value, readStrings);
        break;
      case 'Body':
        request.body = readBase64(readString(member, value));
        break;
      case 'Attachments':
        request.attachments = readRecord(member, value, readString);
        break;
      case OFFER_MEMBER:
        offer = readOffer(value);
    }
  }
  return { request, offer };
}

function refuse(member: string, expected: string, value: unknown): never {
  throw malformed(`the request's ${member} must be ${expected}, not ${show(value)}`);
}

function readWsid(value: unknown, json: string): bigint {
  if (Number.isSafeInteger(value)) return BigInt(value as number);
  const digits = typeof value === 'number' ? numberSource(json, (name) => memberNamed(name) === 'WSID') : '';
  if (/^-?\d{1,19}$/.test(digits) && isInt64(BigInt(digits))) return BigInt(digits);
  return refuse('WSID', 'a signed 64-bit integer', value);
}

function readString(member: string, value: unknown): string {
  if (value === null) return '';
  return typeof value === 'string' ? value : refuse(member, 'text', value);
}

function readStrings(member: string, value: unknown): string[] {
  if (value === null) return [];
  if (!Array.isArray(value)) refuse(member, 'made of arrays of text', value);
  for (let at = 0; at < value.length; at++) value[at] = readString(member, value[at]);
  return value as string[];
}

function readRecord<T>(
  member: string,
  value: unknown,
  read: (member: string, value: unknown) => T,
): Record<string, T> {
  if (!isRecord(value)) refuse(member, 'an object', value);
  for (const name in value) value[name] = read(member, value[name]);
  return value as Record<string, T>;
}

const BASE64 = /^[A-Za-z0-9+/]*={0,2}$/;

/** Node skips what is not base64; Go skips line breaks only, and so do we. */
function readBase64(text: string): Uint8Array {
  if (text.length % 4 === 0 && BASE64.test(text)) return view(Buffer.from(text, 'base64'));
  const unbroken = text.replace(/[\r\n]/g, '');
  return unbroken === text ? refuse('Body', 'padded base64', text) : readBase64(unbroken);
}
