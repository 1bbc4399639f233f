import { invalid, messageOf, show } from '../errors.js';
import type { ContractMethod } from './method.js';

/** The `wsid` that a method's `key` gives for `input`. Throws `INVALID_ARGUMENT`. */
export function wsidOf(method: ContractMethod, input: unknown): number | bigint | undefined {
  if (method.key === undefined) return undefined;
  let key: unknown;
  try {
    key = method.key(input as never);
  } catch (error) {
    throw invalid(`the key of this input cannot be had: ${messageOf(error)}`, error);
  }
  if (typeof key === 'string') return fnv1a(key);
  if (typeof key === 'bigint' ? BigInt.asIntN(64, key) === key : Number.isSafeInteger(key))
    return key as number | bigint;
  throw invalid(`a key must be a string or an integer that fits 64 signed bits, not ${show(key)}`);
}

/** Signed, like Go's `int64(hash.Sum64())`. In two halves, since a bigint for each byte is slow. */
function fnv1a(text: string): bigint {
  let high = 0xcbf29ce4;
  let low = 0x84222325;
  for (const byte of new TextEncoder().encode(text)) {
    low = (low ^ byte) >>> 0;
    // The prime is 2^40 + 0x1b3.
    const product = low * 0x1b3;
    high = (high * 0x1b3 + (low << 8) + Math.floor(product / 2 ** 32)) >>> 0;
    low = product >>> 0;
  }
  return BigInt.asIntN(64, (BigInt(high) << 32n) | BigInt(low));
}
