import { Buffer, isUtf8 } from 'node:buffer';

/** A header as HTTP has it: each character of the value stands for one byte. */
export type Header = readonly [name: string, value: string];

const HOP_BY_HOP = new Set([
  'connection',
  'expect',
  'http2-settings',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

/** Whether HTTP can carry the value. */
export function isCarried([, value]: Header): boolean {
  return /^[\t\x20-\x7e\x80-\xff]*$/.test(value);
}

/** Drops the headers that concern one connection only, those that `Connection` names, and `others`. */
export function endToEnd(headers: readonly Header[], others: readonly string[] = []): Header[] {
  return withoutHopByHop(headers, [...namedByConnection(headers), ...others]);
}

/** Like `endToEnd`, but pays no heed to what `Connection` names. */
export function withoutHopByHop(headers: readonly Header[], others: readonly string[] = []): Header[] {
  const dropped = new Set(others);
  return headers.filter(([name]) => {
    const lower = name.toLowerCase();
    return !HOP_BY_HOP.has(lower) && !dropped.has(lower);
  });
}

export function namedByConnection(headers: readonly Header[]): string[] {
  return valuesOf(headers, 'connection').flatMap((value) =>
    value.split(',').map((name) => name.trim().toLowerCase()),
  );
}

export function valuesOf(headers: readonly Header[], lowerName: string): string[] {
  return headers.filter(([name]) => name.toLowerCase() === lowerName).map(([, value]) => value);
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
