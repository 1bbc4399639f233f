import { Buffer } from 'node:buffer';
import { invalid, show } from '../errors.js';

/** Reads pairs of hex digits, run together or set apart as debuggers and source code do. */
export function parseHex(text: string): Uint8Array {
  if (/^\s*[\da-f]{4,}:?\s.*\s\s\S|^\s*[\da-f]{4,}:\s/i.test(text))
    throw invalid('this looks like a dump with offsets; give the bytes alone, as xxd -p prints them');
  const groups = text.split(/[\s,;:"'[\]{}-]+|\\x/).map((group) => group.replace(/^0x(.+)/i, padByte));
  for (const group of groups) {
    if (/[^\da-f]/i.test(group)) throw invalid(`${show(group)} is not hex`);
    if (group.length % 2 !== 0) throw invalid(`${show(group)} has an odd number of hex digits`);
  }
  return Buffer.from(groups.join(''), 'hex');
}

/** Whether lines could be one run of bytes that a tool has wrapped: all of one length, but for a shorter last. */
export function isWrapped(lines: readonly Uint8Array[]): boolean {
  const width = lines[0]?.length ?? 0;
  return lines.every(({ length }, at) => length === width || (at === lines.length - 1 && length < width));
}

/** Go and C write a small byte as `0x7`. */
function padByte(_match: string, digits: string): string {
  return digits.padStart(2, '0');
}
