import { invalid, messageOf, show } from '../../errors.js';
import type { ContractMethod } from '../method.js';

const FNV_OFFSET = 0xcbf29ce484222325n;
const FNV_PRIME = 0x100000001b3n;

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

/** Signed, like Go's `int64(hash.Sum64())`. */
function fnv1a(text: string): bigint {
  let hash = FNV_OFFSET;
  for (const byte of new TextEncoder().encode(text))
    hash = BigInt.asUintN(64, (hash ^ BigInt(byte)) * FNV_PRIME);
  return BigInt.asIntN(64, hash);
}
