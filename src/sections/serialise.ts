// What a value becomes on the wire, and what it weighs while it waits.
import { performance } from 'node:perf_hooks';
import { bytesOf, toJson, type Payload } from '../codec/bytes.js';
import { DIVIDER, DIVIDER_TEXT } from '../codec/json-run.js';
import { nameSize, type SectionKind } from '../codec/packet.js';
import { invalid, show } from '../errors.js';
import type { Element } from './section.js';

/** What the objects around a text, and around a copy of bytes, count against `maxBufferedBytes`. */
const TEXT_WEIGHT = 48;
const BYTES_WEIGHT = 192;

/** Capturing is one synchronous step, in which no heartbeat goes out. */
const MAX_CAPTURE_MS = 1000;

/** A value of a collection that has been serialised ahead of its turn. */
class Captured {
  readonly data: Payload | undefined;

  constructor(data: Payload | undefined) {
    this.data = data;
  }
}

/** Nothing for a value that is not sent. Throws `INVALID_ARGUMENT`. */
export function serialise(kind: SectionKind, name: string, value: unknown): Payload | undefined {
  if (value === null || value === undefined) return undefined;
  if (value instanceof Captured) return value.data;
  if (kind === 'map') nameSize(name);
  return bytesOf(isElement(value) ? value.data : value) ?? toJson(value, 'the element');
}

/**
 * The JSON of each row, from one `JSON.stringify`.
 * Nothing unless all are plain objects, and together about `maxBytes` at most; then each goes alone.
 */
export function serialisePage(rows: readonly unknown[], maxBytes: number): string[] | undefined {
  const divided: unknown[] = [];
  for (const row of rows) {
    if (!isPlainRow(row) || divided.length > maxBytes / TEXT_WEIGHT) return undefined;
    divided.push(row, DIVIDER);
  }
  try {
    if (JSON.stringify(rows[0]).length * rows.length > maxBytes) return undefined;
    const json = JSON.stringify(divided);
    const texts = json.slice(1, -DIVIDER_TEXT.length).split(DIVIDER_TEXT);
    // A row that comes out empty may have to be refused.
    return texts.length === rows.length && json.length <= maxBytes * 2 && !texts.includes('{}')
      ? texts
      : undefined;
  } catch {
    return undefined;
  }
}

function isPlainRow(row: unknown): boolean {
  if (typeof row !== 'object' || row === null || Object.getPrototypeOf(row) !== Object.prototype)
    return false;
  return (row as { toJSON?: unknown }).toJSON === undefined && !isElement(row);
}

/** An item of a map section's source. Throws `INVALID_ARGUMENT`. */
export function entryOf(item: unknown): readonly [name: string, value: unknown] {
  if (Array.isArray(item)) return item as [string, unknown];
  if (isElement(item)) return [item.name, item];
  throw invalid(`a map section takes [name, value] pairs, not ${show(item)}`);
}

/** By shape, so that a spread one counts, and one from another installed copy of this package. */
function isElement(value: unknown): value is Element {
  const element = value as Partial<Element> | null | undefined;
  return typeof element?.json === 'function' && element.data instanceof Uint8Array;
}

/** `data` as it is now, whatever becomes of the sender's memory. */
export function snapshot(data: Payload): Payload {
  return typeof data === 'string' ? data : new Uint8Array(data);
}

export function weightOf(name: string, data: Payload): number {
  return name.length + data.length + (typeof data === 'string' ? TEXT_WEIGHT : BYTES_WEIGHT);
}

/** Whether a source holds all its values already, so that its owner may go on to reuse it. */
export function isCollection(source: object): source is Iterable<unknown> {
  return /^\[object (Array|Map|Set)( Iterator)?\]$/.test(Object.prototype.toString.call(source));
}

/**
 * Copies a collection, and serialises its values at once, or as many as a second allows. Its
 * weight is judged by those, up to `maxWeight`: a collection of any size may be sent, or wait its turn.
 */
export function capture(
  kind: SectionKind,
  collection: Iterable<unknown>,
  maxWeight: number,
): { items: unknown[]; weight: number } {
  const items = Array.from(collection);
  const dueAt = performance.now() + MAX_CAPTURE_MS;
  let bytes = 0;
  let count = 0;
  try {
    for (; count < items.length; count++) {
      if (count % 16 === 15 && performance.now() > dueAt) break;
      const [name, value] = kind === 'map' ? entryOf(items[count]) : ['', items[count]];
      const data = serialise(kind, name, value);
      const captured = new Captured(data && snapshot(data));
      items[count] = kind === 'map' ? [name, captured] : captured;
      bytes += data === undefined ? TEXT_WEIGHT : weightOf(name, data);
    }
  } catch {
    // The value fails again in its turn, after those before it have been sent.
  }
  const estimate = (Math.max(bytes, TEXT_WEIGHT) / Math.max(count, 1)) * items.length;
  return { items, weight: Math.ceil(Math.min(estimate, maxWeight)) };
}
