import { Buffer } from 'node:buffer';
import { checkInteger, invalid, isRecord, show } from '../errors.js';
import { asBuffer, checkPayload, sizeOf, toJson, type Payload } from './bytes.js';
import { OFFER_MEMBER, writeOffer, type Offer } from './offer.js';
import { checkWsid, memberNamed, METHODS, type RequestInput } from './request.js';

/** Writes the request JSON. It knows no partition counts, so `partitionNumber` defaults to 0. */
export function encodeRequest(request: RequestInput): Uint8Array {
  if (request.upload !== undefined) throw invalid('an upload is no part of the request JSON');
  return sealRequest(draftRequest(request, request.partitionNumber ?? 0), undefined);
}

/** Checks a request and writes all of it but the offer, whose time is only known when it leaves. */
export function draftRequest(request: RequestInput, partition: number): string {
  const {
    queueId,
    wsid = 0,
    method = 'GET',
    resource = '',
    header,
    query,
    body,
    attachments,
    extra,
  } = request;
  const methodNumber = METHODS.indexOf(method);
  if (methodNumber < 0) throw invalid(`method must be one of ${METHODS.join(', ')}, not ${show(method)}`);

  let json = `{"Method":${methodNumber},"QueueID":${quote(queueId, 'queueId')},"WSID":${checkWsid(wsid)}`;
  json += `,"PartitionNumber":${checkInteger(partition, 'partitionNumber', 0)}`;
  if (header !== undefined) json += objectMember('Header', header, quoteList);
  json += `,"Resource":${quote(resource, 'resource')}`;
  if (query !== undefined) json += queryMember(query);
  const payload = body === undefined ? '' : checkPayload(body, 'body');
  if (payload.length > 0) json += `,"Body":"${base64Of(payload)}"`;
  if (attachments !== undefined) json += objectMember('Attachments', attachments, quote);
  if (extra !== undefined) json += extraMembers(extra);
  return json;
}

export function sealRequest(draft: string, offer: Offer | undefined): Uint8Array {
  return Buffer.from(offer ? `${draft},"${OFFER_MEMBER}":${writeOffer(offer)}}` : `${draft}}`);
}

function base64Of(payload: Payload): string {
  if (typeof payload !== 'string') return asBuffer(payload).toString('base64');
  const isAscii = sizeOf(payload) === payload.length;
  return isAscii ? btoa(payload) : Buffer.from(payload).toString('base64');
}

const NEEDS_NO_ESCAPE = /^[\w./-]*$/;

function quote(value: unknown, what: string): string {
  if (typeof value !== 'string') throw invalid(`${what} must be a string, not ${show(value)}`);
  return NEEDS_NO_ESCAPE.test(value) ? `"${value}"` : JSON.stringify(value);
}

function quoteList(value: unknown, what: string): string {
  const items: unknown[] = Array.isArray(value) ? value : [value];
  return `[${Array.from(items, (item) => quote(item, what)).join(',')}]`;
}

/** A contract's streams mostly share one frozen query, whose values are strings. It is written once. */
const writtenQueries = new WeakMap<object, string>();

function queryMember(query: NonNullable<RequestInput['query']>): string {
  const known = writtenQueries.get(query);
  if (known !== undefined) return known;
  const member = objectMember('Query', query, quoteList);
  if (Object.isFrozen(query) && Object.values(query).every((value) => typeof value === 'string'))
    writtenQueries.set(query, member);
  return member;
}

function objectMember(member: string, record: unknown, write: typeof quote): string {
  const what = member.toLowerCase();
  const entries = entriesOf(record, what).map(
    ([name, value]) => `${JSON.stringify(name)}:${write(value, `${what}.${name}`)}`,
  );
  return entries.length === 0 ? '' : `,"${member}":{${entries.join(',')}}`;
}

function extraMembers(extra: unknown): string {
  let json = '';
  for (const [name, value] of entriesOf(extra, 'extra')) {
    const taken = memberNamed(name);
    if (taken) throw invalid(`extra.${name} would overwrite the request's own member ${taken}`);
    json += `,${JSON.stringify(name)}:${toJson(value, `extra.${name}`)}`;
  }
  return json;
}

/** A `Map`, `Headers` or `URLSearchParams` has no own entries, and would silently be sent as empty. */
function entriesOf(record: unknown, what: string): [string, unknown][] {
  if (!isRecord(record) || Symbol.iterator in record) throw invalid(`${what} must be a plain object`);
  return Object.entries(record).filter(([, value]) => value !== undefined);
}
