import { checkBoolean, invalid, malformed, show } from '../errors.js';
import { checkStrings } from './names.js';

/** A light acknowledgement: `+OK` or `-ERR`, with the parameters of its query. */
export interface Ack {
  readonly ok: boolean;
  readonly params: URLSearchParams;
}

/**
 * Writes an acknowledgement for clients too simple for JSON.
 *
 * @example
 * formatAck(false, { reason: 'out of stock' }); // -ERR "reason=out+of+stock"
 */
export function formatAck(
  ok: boolean,
  params: Readonly<Record<string, string>> | URLSearchParams = {},
): string {
  checkBoolean(ok, 'ok');
  const query = String(
    params instanceof URLSearchParams ? params : new URLSearchParams(checkStrings(params, 'params')),
  );
  return (ok ? '+OK' : '-ERR') + (query === '' ? '' : ` "${query}"`);
}

/** Reads what `formatAck` writes, or throws `MALFORMED`. */
export function parseAck(reply: Uint8Array | string): Ack {
  if (typeof reply !== 'string' && !(reply instanceof Uint8Array))
    throw invalid(`an acknowledgement is a string or the data of a message, not ${show(reply)}`);
  const text = typeof reply === 'string' ? reply : new TextDecoder().decode(reply);
  const match = /^(\+OK|-ERR)(?: "([^"\r\n]*)")?\r?\n?$/.exec(text);
  if (!match) throw malformed(`${show(text)} is not +OK or -ERR with an optional quoted query`);
  return { ok: match[1] === '+OK', params: new URLSearchParams(match[2]) };
}
