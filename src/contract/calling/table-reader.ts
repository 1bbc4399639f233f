import { malformed } from '../../errors.js';
import type { RawValue } from '../raw-value.js';
import { TABLE_MARK } from '../wire.js';

/** Reads a table. It stands for one row at a time, beginning with the first. */
export class TableReader implements RawValue {
  readonly #keys: string[];
  readonly #cells: unknown[];
  /** Gives each row its shape at once, and makes `__proto__` a key like any other. */
  readonly #blank: Record<string, unknown>;
  #at = 1;

  /** Nothing for an element that is no table. Throws `MALFORMED`. */
  static open(element: RawValue): TableReader | undefined {
    if (element.data[0] !== TABLE_MARK.charCodeAt(0)) return undefined;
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
    return new TextEncoder().encode(this.text());
  }
}
