import { invalid, messageOf, show } from '../errors.js';

/** Deeper than this, a value most likely has a cycle, which `JSON.stringify` refuses in better words. */
const MAX_DEPTH = 1000;

/** Nothing for `undefined`. Throws `INVALID_ARGUMENT` for a value that would not arrive, such as a `Map` or `NaN`. */
export function toJson(value: unknown, what: string): string | undefined {
  if (value === undefined) return undefined;
  let text: string | undefined;
  try {
    text = ArrayBuffer.isView(value) ? undefined : JSON.stringify(value);
  } catch (error) {
    throw invalid(`${what} cannot be written as JSON: ${messageOf(error)}`, error);
  }
  if (text === undefined || (text === '{}' && kindOf(value) !== 'Object'))
    throw invalid(`${what} cannot be written as JSON: it is of type ${show(kindOf(value))}`);
  if (text.includes('null')) checkFinite(value, what);
  return text;
}

/** Throws `INVALID_ARGUMENT` for a number that JSON would turn into `null`, and says where it is. */
export function checkFinite(value: unknown, what: string): void {
  const path = pathToNonFinite(value, 0);
  if (path === undefined || path.length > MAX_DEPTH) return;
  const [found, ...keys] = path;
  throw invalid(`${what} cannot be written as JSON: ${keys.reverse().join('.') || 'it'} is ${String(found)}`);
}

/** What was found, and then the keys that lead to it, innermost first. */
function pathToNonFinite(given: unknown, depth: number): unknown[] | undefined {
  if (typeof given === 'number') return Number.isFinite(given) ? undefined : [given];
  if (typeof given !== 'object' || given === null) return undefined;
  if (depth === MAX_DEPTH) return [given];
  if (given instanceof Date) return Number.isNaN(given.getTime()) ? ['an invalid Date'] : undefined;
  const { toJSON } = given as { toJSON?: unknown };
  const value = (typeof toJSON === 'function' ? toJSON.call(given) : given) as Record<string, unknown>;
  if (typeof value !== 'object') return pathToNonFinite(value, depth);
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) {
      const path = pathToNonFinite(value[index], depth + 1);
      if (path) return [...path, index];
    }
    return undefined;
  }
  for (const key in value) {
    const member = value[key];
    const path = typeof member === 'string' ? undefined : pathToNonFinite(member, depth + 1);
    if (path) return [...path, key];
  }
  return undefined;
}

function kindOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice('[object '.length, -1);
}
