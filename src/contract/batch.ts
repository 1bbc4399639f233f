import { invalid, show } from '../errors.js';

/** Items that a handler yields at once. */
export interface Batch<Item> {
  readonly '~batch': readonly Item[];
}

/** No data can pass for a batch, since JSON has no symbols. Shared by all installed copies. */
const MARK = Symbol.for('ibus-nats.Batch');

/**
 * Yields many items in one step, which is several times as fast. The reader still gets them one by one.
 *
 * @example
 * for await (const page of pages) yield batch(page.rows);
 */
export function batch<const Item>(items: readonly Item[]): Batch<Item> {
  if (!Array.isArray(items)) throw invalid(`batch takes an array, not ${show(items)}`);
  const marked = { '~batch': items, [MARK]: true };
  return marked;
}

/** The items of a batch; nothing for any other value. */
export function batchedIn(value: unknown): readonly unknown[] | undefined {
  const isBatch = typeof value === 'object' && value !== null && MARK in value;
  return isBatch ? (value as unknown as Batch<unknown>)['~batch'] : undefined;
}
