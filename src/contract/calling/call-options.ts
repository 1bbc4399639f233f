import { checkFunction, checkKeys, invalid, isRecord, show } from '../../errors.js';
import { checkRetry, checkSignal, checkTimeout } from '../../transport/call-options.js';
import type { Cursor } from '../cursor-types.js';
import { CURSOR_RULE, isCursor } from '../cursor.js';
import type { ContractMethod } from '../method.js';
import type { MethodOptions } from './client-types.js';

type Options = MethodOptions<Cursor>;

const COMMON_KEYS = ['timeout', 'retry', 'resumeFor', 'onRetry', 'headers'];
export const CLIENT_KEYS = [...COMMON_KEYS, 'use', 'validate'];
const KEYS = [...COMMON_KEYS, 'idleTimeout', 'signal', 'parent', 'onHeaders', 'wsid', 'upload', 'cursor'];
const NONE: Options = {};

/** Returns a copy, since a stream is called later than it is made. */
export function checkMethodOptions(
  name: string,
  method: ContractMethod,
  given: number | Options = NONE,
): Options {
  if (given === NONE && !method.upload) return NONE;
  if (given instanceof AbortSignal) throw invalid('pass a signal as { signal }');
  if (typeof given !== 'number') checkKeys(given, `the options of ${name}`, KEYS);
  const options = typeof given === 'number' ? { timeout: given } : { ...given };
  checkTerms(options);
  const { signal, parent, onHeaders, wsid, upload, cursor } = options;
  checkSignal(signal, 'signal');
  if (parent !== undefined && !(isRecord(parent) && typeof parent.signal?.addEventListener === 'function'))
    throw invalid(`parent must be a handler's ctx, not ${show(parent)}`);
  if (onHeaders !== undefined) checkFunction(onHeaders, 'onHeaders');
  if (wsid !== undefined && typeof wsid !== 'bigint' && !Number.isSafeInteger(wsid))
    throw invalid(`wsid must be a safe integer or a bigint, not ${show(wsid)}`);
  if (method.upload !== (upload !== undefined))
    throw invalid(`${name} ${method.upload ? 'needs an' : 'takes no'} upload`);
  if (cursor === undefined) return options;
  if (method.kind === 'unary' || !method.cursor) throw invalid(`${name} takes no cursor`);
  if (!isCursor(cursor)) throw invalid(`cursor must be ${CURSOR_RULE}, not ${show(cursor)}`);
  return { ...options, cursor: structuredClone(cursor) };
}

/** Checks the options that a client and a call have in common. */
export function checkTerms({ timeout, idleTimeout, resumeFor, retry, onRetry }: Options): void {
  if (timeout !== undefined) checkTimeout(timeout, 'timeout');
  if (idleTimeout !== undefined) checkTimeout(idleTimeout, 'idleTimeout');
  if (resumeFor !== undefined) checkTimeout(resumeFor, 'resumeFor');
  if (retry !== undefined) checkRetry(retry);
  if (onRetry !== undefined) checkFunction(onRetry, 'onRetry');
}
