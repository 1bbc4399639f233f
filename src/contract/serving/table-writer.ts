// Writes rows with the same keys as one element. That about halves both the bytes and the time in
// JSON, which is most of what a row costs.
import { checkFinite } from '../json.js';
import { TABLE_MARK } from '../wire.js';

const MIN_ROWS = 4;
/** Bounds one synchronous step, and what a paused reader holds in parsed values. */
const MAX_BYTES = 256 * 1024;
/** A gathered table is sent at this length, so that it adds little to what backpressure allows. */
const GATHERED_LENGTH = 8 * 1024;

/** Nothing unless each row would be read exactly as from its own JSON, and the table fits `maxBytes`. */
export function writeTable(rows: readonly unknown[], maxBytes: number): Uint8Array | undefined {
  const limit = Math.min(maxBytes, MAX_BYTES);
  const [first] = rows;
  if (rows.length < MIN_ROWS || !isPlain(first)) return undefined;
  try {
    const keys = Object.keys(first);
    const likelyBytes = JSON.stringify(Object.values(first)).length * rows.length;
    if (!(likelyBytes <= limit)) return undefined;
    const cells: unknown[] = [keys];
    let allSettled = true;
    for (const row of rows) {
      const length = addCells(cells, keys, row);
      if (length === undefined) return undefined;
      allSettled &&= length !== UNSETTLED;
    }
    const table = encode(TABLE_MARK + (allSettled ? JSON.stringify(cells) : checkedJson(cells)));
    return table && table.length <= limit ? table : undefined;
  } catch {
    // The row at fault fails in its turn, after those before it have been sent.
    return undefined;
  }
}

/** Gathers rows that come one by one, each as it is when it is added. */
export class GatheredRows {
  readonly #maxLength: number;
  #keys: readonly string[] = [];
  /** The first cells as JSON, each after a comma. */
  #written = '';
  /** The rest, which cannot change. One call of `JSON.stringify` for them all is cheaper. */
  #cells: unknown[] = [];
  #likelyLength = 0;

  constructor(maxBytes: number) {
    // A character may take six bytes in JSON, and the last row may go over by as much again.
    this.#maxLength = Math.min(GATHERED_LENGTH, maxBytes / 12);
  }

  get isEmpty(): boolean {
    return this.#likelyLength === 0;
  }

  get isFull(): boolean {
    return this.#likelyLength >= this.#maxLength;
  }

  /** False, having taken nothing, for a row that does not fit with those before it. */
  add(row: unknown): boolean {
    if (!isPlain(row)) return false;
    const keys = this.isEmpty ? (this.#keys = Object.keys(row)) : this.#keys;
    const keysLength = this.isEmpty ? keys.join().length : 0;
    const room = this.#maxLength - keysLength;
    const before = this.#cells.length;
    try {
      let length = addCells(this.#cells, keys, row);
      if (length === UNSETTLED) length = this.#writeRow(before, room);
      if (length !== undefined && length <= room) {
        this.#likelyLength += keysLength + length;
        return true;
      }
    } catch {
      // It goes by itself, and fails there.
    }
    this.#cells.length = before;
    return false;
  }

  take(): Uint8Array {
    const json = `${TABLE_MARK}[${JSON.stringify(this.#keys)}${this.#written}${this.#takeCells()}]`;
    this.#written = '';
    this.#likelyLength = 0;
    return encode(json) as Uint8Array;
  }

  /** Writes the row whose cells begin at `start`, if it fits, and returns its length. */
  #writeRow(start: number, room: number): number {
    const json = checkedJson(this.#cells.splice(start));
    if (json.length <= room) this.#written += `${this.#takeCells()},${json.slice(1, -1)}`;
    return json.length;
  }

  #takeCells(): string {
    return this.#cells.length === 0 ? '' : `,${JSON.stringify(this.#cells.splice(0)).slice(1, -1)}`;
  }
}

/** The length of a value that could change later, or that JSON may not keep. */
const UNSETTLED = Infinity;

/** Returns about how long the row's values are in JSON. Nothing, perhaps midway, for a row that has no place under these keys. */
function addCells(cells: unknown[], keys: readonly string[], row: unknown): number | undefined {
  if (!isPlain(row)) return undefined;
  let length = 0;
  let column = 0;
  for (const key in row) {
    const value = row[key];
    if (key !== keys[column++]) return undefined;
    if (typeof value === 'string') length += value.length + 3;
    else if (value === null || typeof value === 'boolean' || Number.isFinite(value)) length += 6;
    else if (isAlikeInArray(value)) length = UNSETTLED;
    else return undefined;
    cells.push(value);
  }
  return column > 0 && column === keys.length ? length : undefined;
}

function isPlain(row: unknown): row is Record<string, unknown> {
  if (typeof row !== 'object' || row === null) return false;
  return Object.getPrototypeOf(row) === Object.prototype && !('toJSON' in row);
}

/** JSON leaves some values out of an object, but writes `null` for them in an array. */
function isAlikeInArray(value: unknown): boolean {
  return typeof value === 'object' && (value instanceof Date || !('toJSON' in value!));
}

/** Throws if JSON turns a number into `null`. The cells are searched only if it has more nulls than they have. */
function checkedJson(cells: readonly unknown[]): string {
  const json = JSON.stringify(cells);
  let at = json.indexOf('null');
  for (const cell of cells) if (cell === null) at = json.indexOf('null', at + 1);
  if (at >= 0) checkFinite(cells, 'a row');
  return json;
}

const encoder = new TextEncoder();
let scratch: Uint8Array | undefined;

/** Nothing for more than `MAX_BYTES`. For text that is not ASCII, it is three times as fast as `encoder.encode`. */
function encode(text: string): Uint8Array | undefined {
  const { read, written } = encoder.encodeInto(text, (scratch ??= new Uint8Array(MAX_BYTES)));
  return read === text.length ? scratch.slice(0, written) : undefined;
}
