import { toHeaders, type HeadersInput } from '../../bus/headers.js';
import { BusError, checkFunction, checkKeys, invalid, show } from '../../errors.js';
import type { ContractMethod } from '../method.js';
import { CURSOR_RULE, isCursor } from '../wire.js';
import type { MethodOptions } from './client-types.js';

const KEYS = [
  'timeout',
  'idleTimeout',
  'signal',
  'retry',
  'headers',
  'onHeaders',
  'wsid',
  'upload',
  'cursor',
];
const NONE: MethodOptions = {};

export function checkMethodOptions(
  name: string,
  method: ContractMethod,
  given: number | MethodOptions = NONE,
): MethodOptions {
  if (given === NONE && !method.upload) return NONE;
  if (given instanceof AbortSignal) throw invalid('pass a signal as { signal }');
  const options = typeof given === 'number' ? { timeout: given } : given;
  checkKeys(options, `the options of ${name}`, KEYS);
  checkTerms(options);
  const { signal, onHeaders, wsid, upload, cursor } = options;
  if (signal !== undefined && typeof signal?.addEventListener !== 'function')
    throw invalid(`signal must be an AbortSignal, not ${show(signal)}`);
  if (onHeaders !== undefined) checkFunction(onHeaders, 'onHeaders');
  if (wsid !== undefined && typeof wsid !== 'bigint' && !Number.isSafeInteger(wsid))
    throw invalid(`wsid must be a safe integer or a bigint, not ${show(wsid)}`);
  if (method.upload !== (upload !== undefined))
    throw invalid(`${name} ${method.upload ? 'needs an' : 'takes no'} upload`);
  if (cursor === undefined) return options;
  if (method.kind === 'unary' || !method.cursor) throw invalid(`${name} takes no cursor`);
  if (!isCursor(cursor)) throw invalid(`cursor must be ${CURSOR_RULE}, not ${show(cursor)}`);
  return options;
}

/** Checks the options that a client and a call have in common. */
export function checkTerms({ timeout, idleTimeout, retry }: MethodOptions): void {
  checkTime(timeout, 'timeout');
  checkTime(idleTimeout, 'idleTimeout');
  if (retry !== undefined && retry !== false && retry !== 'safe' && retry !== 'idempotent')
    throw invalid(`retry must be false, 'safe' or 'idempotent', not ${show(retry)}`);
}

function checkTime(value: unknown, what: string): void {
  if (value !== undefined && !(typeof value === 'number' && value > 0))
    throw invalid(`${what} must be a positive number of milliseconds or Infinity, not ${show(value)}`);
}

/** `base` with `added` on top, under lower-case names. */
export function mergeHeaders(
  base: Readonly<Record<string, string>> | undefined,
  added: HeadersInput | undefined,
): Readonly<Record<string, string>> | undefined {
  return added === undefined ? base : { ...base, ...Object.fromEntries(toHeaders(added)) };
}

export function cancelled(reason: unknown): BusError {
  return new BusError('CANCELLED', 'the call was cancelled', { cause: reason });
}
