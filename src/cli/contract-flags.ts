// What `ibus request` needs for a contract's method: a key, and a place to start from.
import type { Response } from '../bus/result.js';
import { CURSOR_RULE, isCursor } from '../contract/cursor.js';
import { wsidOf } from '../contract/key.js';
import { unary } from '../contract/method.js';
import { resumeFailed } from '../contract/rpc-error.js';
import { ERROR_SECTION, RESUMED } from '../contract/wire.js';
import { BusError, invalid, show } from '../errors.js';
import type { Section } from '../sections/section.js';
import { parseJson } from './flags.js';

export const CONTRACT_FLAGS = {
  key: {
    type: 'string',
    short: 'k',
    value: 'key',
    help: `a method's key, in place of --wsid: 7, tea, or '"7"' for a string of digits`,
  },
  cursor: {
    type: 'string',
    value: 'cursor',
    help: `start a method's stream after this: 7, a-7, '"7"' or '["2025-01-31",7]'`,
  },
} as const;

/** Numbers as JSON writes them. So `007` is a string. */
const INTEGER = /^-?(0|[1-9]\d*)$/;
const NUMBER = /^-?(0|[1-9]\d*)(\.\d+)?(e[+-]\d+)?$/;

/** The `wsid` that a contract's client gives to this key. */
export function wsidOfKey(text: string): bigint {
  checkText(text, '--key');
  const key = INTEGER.test(text) ? BigInt(text) : text.startsWith('"') ? parseJson(text, '--key') : text;
  if (typeof key === 'bigint' && BigInt.asIntN(64, key) !== key)
    throw invalid(`--key ${text} does not fit 64 signed bits; if it is a string, put it in double quotes`);
  return BigInt(wsidOf(unary({ key: () => key as bigint | string }), undefined) as bigint);
}

/** The cursor as a request's query carries it. */
export function cursorParameter(text: string): string {
  checkText(text, '--cursor');
  const cursor = NUMBER.test(text) || /^["[]/.test(text) ? parseJson(text, '--cursor') : text;
  if (!isCursor(cursor)) throw invalid(`--cursor must be ${CURSOR_RULE}, not ${show(text)}`);
  return JSON.stringify(cursor);
}

/** An empty value is most likely a variable that the shell did not have. */
function checkText(text: string, flag: string): void {
  if (text === '') throw invalid(`${flag} needs a value; the empty string is '""'`);
  // Node has replaced any bytes that were not UTF-8 by now.
  if (text.includes('\ufffd')) throw invalid(`${flag} takes UTF-8 text`);
}

/** A service that knows nothing of cursors answers from the start. That must not pass for the rest. */
export function checkResumed(part: Response | Section): void {
  const isSound =
    'path' in part ? part.path[0] === RESUMED || part.type === ERROR_SECTION : part.statusCode >= 400;
  if (isSound) return;
  const { code, message, status } = resumeFailed();
  throw new BusError('REMOTE', `${code}: ${message}`, { status });
}
