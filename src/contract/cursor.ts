// What a place in a stream may be.
import type { StreamMethod } from './method.js';
import type { Cursor } from './cursor-types.js';

const MAX_CURSOR_LENGTH = 8192;
const MAX_PARTS = 16;
export const CURSOR_RULE = `a finite number or a string of at most ${MAX_CURSOR_LENGTH} characters, or a tuple of 1 to ${MAX_PARTS} of those`;

export function isCursor(value: unknown): value is Cursor {
  if (!Array.isArray(value)) return isPart(value);
  return value.length > 0 && value.length <= MAX_PARTS && value.findIndex((part) => !isPart(part)) < 0;
}

function isPart(value: unknown): value is string | number {
  return typeof value === 'string' ? value.length <= MAX_CURSOR_LENGTH : Number.isFinite(value);
}

/** Stands for any item, and for any member of one. */
const ANYTHING: unknown = new Proxy(() => undefined, {
  get: (_, key) => (key === Symbol.toPrimitive ? () => 0 : ANYTHING),
  apply: () => ANYTHING,
});
const lengths = new WeakMap<StreamMethod, number>();

/**
 * How many parts the method's cursors have, or 0 unless they are tuples. Types are gone at run time,
 * so its `cursor` function is tried on a stand-in. A handler that expects a number must never get an array.
 */
export function tupleLength(method: StreamMethod): number {
  if (!lengths.has(method)) {
    let sample: unknown;
    try {
      sample = method.cursor?.(ANYTHING as never);
    } catch {
      // Then only a `cursorSchema` can admit tuples.
    }
    lengths.set(method, Array.isArray(sample) ? sample.length : 0);
  }
  return lengths.get(method) as number;
}

/** Why the method cannot take this cursor, if that is so. A `cursorSchema` has its own say. */
export function misfitOf(method: StreamMethod, cursor: Cursor): string | undefined {
  const length = typeof cursor === 'object' ? cursor.length : 0;
  if (method.cursorSchema || length === tupleLength(method)) return undefined;
  if (tupleLength(method) > 0) return `it must be a tuple of ${tupleLength(method)} parts`;
  return 'it cannot be a tuple, unless the method writes its cursor as one, like (row) => [row.a, row.b], or has a cursorSchema';
}
