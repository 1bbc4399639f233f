import type { HeaderList } from '../codec/frame.js';
import { invalid, messageOf, tooLarge } from '../errors.js';

/** Anything that `new Headers()` takes. */
export type HeadersInput = ConstructorParameters<typeof Headers>[0];

const MAX_HEADERS_BYTES = 64 * 1024;

/** A handler's headers as they travel, or nothing if there are none. Throws `INVALID_ARGUMENT` or `TOO_LARGE`. */
export function headerList(input: HeadersInput): HeaderList | undefined {
  if (input === undefined) return undefined;
  let list: HeaderList;
  try {
    list = [...new Headers(input)];
  } catch (error) {
    throw invalid(`the headers are not valid: ${messageOf(error)}`, error);
  }
  const size = Buffer.byteLength(JSON.stringify(list));
  if (size > MAX_HEADERS_BYTES) throw tooLarge('a list of headers', size, MAX_HEADERS_BYTES, 'the limit');
  return list.length === 0 ? undefined : list;
}
