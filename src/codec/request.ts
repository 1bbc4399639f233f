import { invalid, show } from '../errors.js';
import { OFFER_MEMBER } from './offer.js';
import type { Method, Request } from './received-request.js';

export type { Method, Request };

/** In the order of their numbers on the wire. */
export const METHODS = ['GET', 'POST', 'PUT', 'PATCH', 'DELETE'] as const;

/** Bytes, whole or in chunks. A chunk that is a string is sent as UTF-8. */
export type UploadSource =
  | Uint8Array
  | ArrayBuffer
  | Blob
  | (Iterable<Uint8Array | string> & object)
  | AsyncIterable<Uint8Array | string>
  | ReadableStream<Uint8Array>;

/** A request as a caller writes it. */
export interface RequestInput {
  queueId: string;
  /** The workspace id, a signed 64-bit integer. Use a bigint past 2^53. Default 0. */
  wsid?: number | bigint | undefined;
  /** Default: `wsid` modulo the queue's partition count, never negative. */
  partitionNumber?: number | undefined;
  /** Default `'GET'`. */
  method?: Method | undefined;
  resource?: string | undefined;
  header?: Readonly<Record<string, string | readonly string[]>> | undefined;
  query?: Readonly<Record<string, string | readonly string[]>> | undefined;
  /** A string is sent as UTF-8. It may be as large as the service's `maxBufferedBytes`. */
  body?: Uint8Array | string | undefined;
  /** Bytes of any length, such as a Node or web stream, read as fast as the handler takes them. The call owns and finalises it. */
  upload?: UploadSource | undefined;
  attachments?: Readonly<Record<string, string>> | undefined;
  /** Further members of the request JSON, such as the `AppQName` of later Go services. */
  extra?: Readonly<Record<string, unknown>> | undefined;
}

export const REQUEST_KEYS: readonly (keyof RequestInput)[] = [
  'queueId',
  'wsid',
  'partitionNumber',
  'method',
  'resource',
  'header',
  'query',
  'body',
  'upload',
  'attachments',
  'extra',
];

const MEMBERS = [
  'Method',
  'QueueID',
  'WSID',
  'PartitionNumber',
  'Header',
  'Resource',
  'Query',
  'Body',
  'Attachments',
  OFFER_MEMBER,
] as const;

export type Member = (typeof MEMBERS)[number];

const MEMBER_BY_NAME = new Map<string, Member>(
  MEMBERS.flatMap((member) => [[member, member] as const, [member.toUpperCase(), member] as const]),
);

/** Go matches member names in any letter case. */
export function memberNamed(name: string): Member | undefined {
  return MEMBER_BY_NAME.get(name) ?? MEMBER_BY_NAME.get(name.toUpperCase());
}

export function isInt64(value: bigint): boolean {
  return BigInt.asIntN(64, value) === value;
}

export function checkWsid(wsid: unknown): number | bigint {
  if (typeof wsid === 'bigint' ? isInt64(wsid) : Number.isSafeInteger(wsid)) return wsid as number | bigint;
  throw invalid(`wsid must be a safe integer, or a bigint that fits 64 signed bits, not ${show(wsid)}`);
}
