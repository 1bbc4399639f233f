import { invalid, isRecord, show } from '../errors.js';

/** Short enough for a section's type in any script. A leading `$` is left to the wire. */
const NAME = /^[\p{L}\p{N}_][\p{L}\p{M}\p{N}_$./-]{0,62}$/u;

/** A client with one of these would be taken for a promise, or break when it is printed or compared. */
const RESERVED = new Set(['then', 'toJSON', ...Object.getOwnPropertyNames(Object.prototype)]);

export function checkName(name: string, what: 'method' | 'section'): void {
  const refusal = `${show(name)} cannot be the name of a ${what}`;
  if (what === 'method' && RESERVED.has(name)) throw invalid(`${refusal}: it is reserved`);
  if (!NAME.test(name)) throw invalid(`${refusal}: use 1 to 63 letters, digits and _ . / -`);
  // As a key it would be typed as a number, and arrive as a string.
  if (/^\d/.test(name) && !Number.isNaN(Number(name))) throw invalid(`${refusal}: it is numeric`);
}

/** A checked copy without a prototype, in which a peer's `constructor` or `__proto__` finds nothing. */
export function tableOf<T>(
  record: Readonly<Record<string, T>>,
  what: string,
  check: (name: string, value: T) => void,
): Readonly<Record<string, T>> {
  if (!isRecord(record) || Symbol.iterator in record)
    throw invalid(`${what} must be a plain object, not ${show(record)}`);
  // In a literal, `__proto__: value` makes no member but replaces the prototype.
  if (Object.keys((Object.getPrototypeOf(record) ?? {}) as object).length > 0)
    throw invalid(`"__proto__" is reserved, and cannot be a name in ${what}`);
  for (const [name, value] of Object.entries(record)) check(name, value);
  return Object.freeze(Object.assign(Object.create(null) as Record<string, T>, record));
}
