import { Buffer } from 'node:buffer';
import { invalid, show } from '../errors.js';

/** An offset is set off by a colon, or is followed by single bytes. Either way it would pass for data. */
const DUMP_LINE = /^\s*[\da-f]{4,}(?::\s|\s+[\da-f]{2}\s+[\da-f]{2}\b)/i;
/** How Go and JSON print a list of bytes. */
const DECIMAL_LIST = /^\s*\[[\d\s,]+\]\s*$/;

/** The bytes that tools put on a full line: those of `od`, `xxd -p`, `basenc` and others. */
const WRAP_WIDTHS = [8, 12, 16, 30, 32, 38, 40];

/** Reads pairs of hex digits, run together or set apart as debuggers and source code do. */
export function parseHex(text: string): Uint8Array {
  if (DUMP_LINE.test(text))
    throw invalid('this looks like a dump with offsets; give the bytes alone, as xxd -p prints them');
  if (DECIMAL_LIST.test(text))
    throw invalid(`${show(text)} looks like decimal; if it is hex, drop the brackets`);
  const groups = text.split(/[\s,;:"'[\]{}-]+|\\x/).map((group) => group.replace(/^0x(.+)/i, padByte));
  for (const group of groups) {
    if (/[^\da-f]/i.test(group)) throw invalid(`${show(group)} is not hex`);
    if (group.length % 2 !== 0) throw invalid(`${show(group)} has an odd number of hex digits`);
  }
  return Buffer.from(groups.join(''), 'hex');
}

/** Whether lines are one run of bytes as a tool wraps it, rather than a message each. */
export function isWrapped(lines: readonly Uint8Array[]): boolean {
  const sizes = lines.map(({ length }) => length);
  const last = sizes.pop() ?? 0;
  return WRAP_WIDTHS.some((width) => sizes.every((size) => size === width && last <= width));
}

/** Go and C write a small byte as `0x7`. */
function padByte(_match: string, digits: string): string {
  return digits.padStart(2, '0');
}
