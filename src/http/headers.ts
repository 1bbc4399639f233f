import { Buffer, isUtf8 } from 'node:buffer';
import type { IncomingMessage } from 'node:http';

/** A header as Node holds it: each character of the value stands for one byte. */
export type Header = readonly [name: string, value: string];

const HOP_BY_HOP = new Set([
  'connection',
  'expect',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

/** Drops the headers that concern one connection only, those that `Connection` names, and `others`. */
export function endToEnd(headers: readonly Header[], others: readonly string[] = []): Header[] {
  return withoutHopByHop(headers, [...namedByConnection(headers), ...others]);
}

/** Like `endToEnd`, but pays no heed to what `Connection` names. */
export function withoutHopByHop(headers: readonly Header[], others: readonly string[] = []): Header[] {
  return headers.filter(([name]) => {
    const lower = name.toLowerCase();
    return !HOP_BY_HOP.has(lower) && !others.includes(lower);
  });
}

/** Deletes the headers that the client has sent and named in `Connection`. What middleware has set stays. */
export function deleteConnectionOptions(request: IncomingMessage): void {
  const headers = headersOf(request);
  for (const name of namedByConnection(headers)) {
    const sent = Object.hasOwn(request.headersDistinct, name) ? request.headersDistinct[name] : undefined;
    if (valuesOf(headers, name).every((value) => sent?.includes(value))) delete request.headers[name];
  }
}

function namedByConnection(headers: readonly Header[]): string[] {
  return valuesOf(headers, 'connection').flatMap((value) => value.toLowerCase().split(/\s*,\s*/));
}

export function valuesOf(headers: readonly Header[], lowerName: string): string[] {
  return headers.filter(([name]) => name.toLowerCase() === lowerName).map(([, value]) => value);
}

/** `message.headers`, which middleware may have changed, with the repeats that Node joined apart again. */
export function headersOf(message: IncomingMessage): Header[] {
  return Object.entries(message.headers).flatMap(([name, value = []]) => {
    const distinct = message.headersDistinct[name];
    const values = distinct && distinct.join(', ') === value ? distinct : [value].flat();
    return values.map((each): Header => [canonicalName(name), String(each)]);
  });
}

/** Go looks a header up as `Content-Type`, and in no other letter case. */
export function canonicalName(name: string): string {
  return name.toLowerCase().replace(/(?<=^|-)[a-z]/g, (letter) => letter.toUpperCase());
}

/** The `header` of a bus request. */
export function toHeaderRecord(headers: readonly Header[]): Record<string, string[]> {
  const record = Object.create(null) as Record<string, string[]>;
  for (const [name, value] of headers) (record[canonicalName(name)] ??= []).push(bytesToText(value));
  return record;
}

/** Reads a string of bytes as UTF-8, if it is that, and else as Latin-1. */
export function bytesToText(value: string): string {
  if (!/[\x80-\xff]/.test(value) || /[\u0100-\uffff]/.test(value)) return value;
  const bytes = Buffer.from(value, 'latin1');
  return isUtf8(bytes) ? bytes.toString() : value;
}

export function discardsResponse(headers: readonly Header[]): boolean {
  return valuesOf(headers, 'discard-response')[0]?.toLowerCase() === 'yes';
}
