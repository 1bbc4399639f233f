// A batch of rows with the same keys as one element: `#`, then the JSON of `[keys, ...values]`.
// That about halves both the bytes and the time in JSON, which is most of what a row costs.
import { malformed } from '../errors.js';
import { checkFinite } from './json.js';
import type { RawValue } from './raw-value.js';

/** No JSON begins with it. */
const MARK = '#';
const MIN_ROWS = 4;
/** Bounds one synchronous step, and what a paused reader holds in parsed values. */
const MAX_BYTES = 256 * 1024;

const encoder = new TextEncoder();

/** Nothing unless each row would be read exactly as from its own JSON, and the table fits `maxBytes`. */
export function writeTable(rows: readonly unknown[], maxBytes: number): Uint8Array | undefined {
  const limit = Math.min(maxBytes, MAX_BYTES);
  const [first] = rows;
  if (rows.length < MIN_ROWS || !isPlain(first)) return undefined;
  try {
    const keys = Object.keys(first);
    const likelyBytes = JSON.stringify(Object.values(first)).length * rows.length;
    if (keys.length === 0 || !(likelyBytes <= limit)) return undefined;
    const cells: unknown[] = [keys];
    for (const row of rows) {
      if (!isPlain(row)) return undefined;
      let column = 0;
      for (const key in row) {
        const value = row[key];
        if (key !== keys[column++] || !fitsCell(value)) return undefined;
        cells.push(value);
      }
      if (column < keys.length) return undefined;
    }
    const json = JSON.stringify(cells);
    if (json.includes('null')) checkFinite(cells, 'a row');
    const table = encoder.encode(MARK + json);
    return table.length <= limit ? table : undefined;
  } catch {
    // The row at fault fails in its turn, after those before it have been sent.
    return undefined;
  }
}

/** A gathered table is sent at this size, so that it adds little to what backpressure allows. */
const GATHERED_BYTES = 8 * 1024;

/** Gathers rows that come one by one. It takes only flat ones, whose values it can keep as they are now. */
export class GatheredRows {
  readonly #maxBytes: number;
  #keys: readonly string[] = [];
  #cells: unknown[] = [];
  #likelyBytes = 0;

  constructor(maxBytes: number) {
    // A character may take six bytes in JSON, and the last row may go over by as much again.
    this.#maxBytes = Math.min(GATHERED_BYTES, maxBytes / 12);
  }

  get isEmpty(): boolean {
    return this.#cells.length === 0;
  }

  get isFull(): boolean {
    return this.#likelyBytes >= this.#maxBytes;
  }

  /** False, having taken nothing, for a row that does not fit with those before it. */
  add(row: unknown): boolean {
    if (!isPlain(row)) return false;
    const cells = this.#cells;
    const before = cells.length;
    const keys = before === 0 ? (this.#keys = Object.keys(row)) : this.#keys;
    let bytes = before === 0 ? keys.join().length : 0;
    let column = 0;
    for (const key in row) {
      const value = row[key];
      bytes += key === keys[column++] ? weightOfCell(value) : Infinity;
      if (bytes > this.#maxBytes) break;
      cells.push(value instanceof Date ? value.toJSON() : value);
    }
    const fits = column > 0 && column === keys.length && bytes <= this.#maxBytes;
    if (fits) this.#likelyBytes += bytes;
    else cells.length = before;
    return fits;
  }

  take(): Uint8Array {
    const json = `${MARK}[${JSON.stringify(this.#keys)},${JSON.stringify(this.#cells).slice(1)}`;
    this.#cells = [];
    this.#likelyBytes = 0;
    return encoder.encode(json);
  }
}

/** `Infinity` for a value that could change later, or that JSON would not keep. */
function weightOfCell(value: unknown): number {
  if (typeof value === 'string') return value.length + 3;
  if (value === null || typeof value === 'boolean' || Number.isFinite(value)) return 6;
  return value instanceof Date && Number.isFinite(value.getTime()) ? 27 : Infinity;
}

function isPlain(row: unknown): row is Record<string, unknown> {
  if (typeof row !== 'object' || row === null) return false;
  return Object.getPrototypeOf(row) === Object.prototype && !('toJSON' in row);
}

/** JSON leaves some values out of an object, but writes `null` for them in an array. */
function fitsCell(value: unknown): boolean {
  if (typeof value === 'object') return value === null || value instanceof Date || !('toJSON' in value);
  return typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean';
}

/** Stands for one row at a time, beginning with the first. */
export class TableReader implements RawValue {
  readonly #keys: string[];
  readonly #cells: unknown[];
  /** Gives each row its shape at once, and makes `__proto__` a key like any other. */
  readonly #blank: Record<string, unknown>;
  #at = 1;

  /** Nothing for an element that is no table. Throws `MALFORMED`. */
  static open(element: RawValue): TableReader | undefined {
    if (element.data[0] !== MARK.charCodeAt(0)) return undefined;
    try {
      return new TableReader(JSON.parse(element.text().slice(1)) as unknown[]);
    } catch (error) {
      throw malformed('an element is neither JSON nor a table', error);
    }
  }

  private constructor(cells: unknown[]) {
    const keys = cells[0] as string[];
    const rows = (cells.length - 1) / keys.length;
    if (!Number.isInteger(rows) || rows < 1 || !keys.every((key) => typeof key === 'string'))
      throw new Error('its keys and values make no whole rows');
    this.#keys = keys;
    this.#cells = cells;
    this.#blank = Object.fromEntries(keys.map((key) => [key, null]));
  }

  /** False after the last row. */
  next(): boolean {
    return (this.#at += this.#keys.length) < this.#cells.length;
  }

  json(): unknown {
    const row = { ...this.#blank };
    const keys = this.#keys;
    for (let column = 0; column < keys.length; column++) row[keys[column]!] = this.#cells[this.#at + column];
    return row;
  }

  text(): string {
    return JSON.stringify(this.json());
  }

  get data(): Uint8Array {
    return encoder.encode(this.text());
  }
}
