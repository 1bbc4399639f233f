import type { HeaderList } from '../codec/frame.js';
import { invalid, isRecord, messageOf, tooLarge } from '../errors.js';

/** Anything that `new Headers()` takes. A member that is `undefined` is left out. */
export type HeadersInput =
  | NonNullable<ConstructorParameters<typeof Headers>[0]>
  | Readonly<Record<string, string | undefined>>
  | readonly (readonly [string, string])[];

/** Throws `INVALID_ARGUMENT`. */
export function toHeaders(input: HeadersInput): Headers {
  const isPlain = isRecord(input) && !(Symbol.iterator in input);
  const pairs = isPlain ? Object.entries(input).filter(([, value]) => value !== undefined) : input;
  try {
    return new Headers(pairs as [string, string][]);
  } catch (error) {
    throw invalid(`the headers are not valid: ${messageOf(error)}`, error);
  }
}

const MAX_HEADERS_BYTES = 64 * 1024;

/** A handler's headers as they travel, or nothing if there are none. Throws `INVALID_ARGUMENT` or `TOO_LARGE`. */
export function headerList(input: HeadersInput | undefined): HeaderList | undefined {
  if (input === undefined) return undefined;
  const list = [...toHeaders(input)];
  const size = new TextEncoder().encode(JSON.stringify(list)).length;
  if (size > MAX_HEADERS_BYTES) throw tooLarge('a list of headers', size, MAX_HEADERS_BYTES, 'the limit');
  return list.length === 0 ? undefined : list;
}
