// Reads what an HTTP request asks of a contract's method.
import { Buffer } from 'node:buffer';
import { jsonOf, textOf } from '../../codec/bytes.js';
import type { MethodOptions } from '../../contract/calling/client-types.js';
import type { Cursor } from '../../contract/cursor-types.js';
import { CURSOR_RULE, tupleLength } from '../../contract/cursor.js';
import { MARK, readCursor } from '../../contract/http/wire.js';
import type { ContractMethod, StreamMethod } from '../../contract/method.js';
import { invalidInput, issuesOf, resumeFailed } from '../../contract/rpc-error.js';
import { show, StatusError } from '../../errors.js';
import type { GatewaySettings } from '../options.js';
import type { WebRequest } from '../visit/visit.js';

type Query = Readonly<Record<string, string[]>>;

/** The text goes on as it came, so that long numbers keep their digits. */
export interface Input {
  readonly value: unknown;
  readonly json: string | undefined;
}

const RETRIES = new Map<string, MethodOptions['retry']>([
  ['false', false],
  ['safe', 'safe'],
  ['idempotent', 'idempotent'],
]);

export function isResumable(method: ContractMethod): boolean {
  return method.kind === 'stream' && method.cursor !== undefined;
}

/** Browsers and proxies repeat a GET as they see fit. */
export function allowedMethods(method: ContractMethod): ('GET' | 'POST')[] {
  return !method.upload && (method.idempotent || isResumable(method)) ? ['GET', 'POST'] : ['POST'];
}

/** Throws a 400 for a repeated one, of which a hook and the call might each see another. */
export function parameter(query: Query, name: string): string | undefined {
  const [value, second] = query[name] ?? [];
  if (second === undefined) return value;
  throw new StatusError(400, `the parameter ${name} is given more than once`);
}

export function inputOf(bytes: Uint8Array): Input {
  if (bytes.length === 0) return { value: undefined, json: undefined };
  try {
    return { value: jsonOf(bytes, 'it'), json: textOf(bytes).replace(/^\ufeff/, '') };
  } catch (error) {
    throw invalidInput(issuesOf(error));
  }
}

/** Generated clients write an object as `input[shop]=…`, which has lost its types. To ignore it would answer another question. */
export function inputInQuery(query: Query): Input {
  const spread = Object.keys(query).find((name) => /^input[[.]/.test(name));
  if (spread !== undefined)
    throw new StatusError(400, `give the input as JSON in the one parameter input, not as ${show(spread)}`);
  return inputOf(Buffer.from(parameter(query, 'input') ?? ''));
}

/** Which attempt this is, if it comes from a client of ours. That has its own retries, so the gateway makes none. */
export function attemptIn(search: string): number | undefined {
  const text = /(?:^|[?&])attempt=(\d+)(?:&|$)/.exec(search)?.[1];
  return text === undefined ? undefined : Number(text);
}

export function lastEventId(request: WebRequest): string | undefined {
  return request.header('last-event-id') || undefined;
}

/** The header wins, since an `EventSource` reconnects to the URL that it began with. */
export function cursorOf(request: WebRequest, query: Query, method: ContractMethod): Cursor | undefined {
  const id = lastEventId(request);
  const isResuming = id !== undefined && id !== MARK.start;
  const text = isResuming ? id : parameter(query, 'cursor');
  if (text === undefined) return undefined;
  if (!isResumable(method)) {
    if (isResuming) throw resumeFailed('its method has no cursor');
    throw invalidInput([{ message: 'this method takes none' }], 'cursor');
  }
  const cursor = readCursor(text, tupleLength(method as StreamMethod) > 0);
  if (cursor === undefined) throw invalidInput([{ message: `it must be ${CURSOR_RULE}` }], 'cursor');
  return cursor;
}

/** A client may shorten the operator's timeouts. */
export function termsOf(query: Query, method: ContractMethod, settings: GatewaySettings): MethodOptions {
  const retry = parameter(query, 'retry');
  if (retry !== undefined && !RETRIES.has(retry))
    throw new StatusError(400, `retry must be false, safe or idempotent, not ${show(retry)}`);
  const idleLimit = method.kind === 'stream' ? settings.contractIdleTimeout : settings.idleTimeout;
  return {
    retry: retry === undefined ? undefined : RETRIES.get(retry),
    timeout: timeIn(query, 'timeout', settings.timeout) ?? (method.kind === 'unary' ? Infinity : undefined),
    idleTimeout: timeIn(query, 'idleTimeout', idleLimit),
  };
}

/** Nothing if neither the client nor the operator has set it. */
function timeIn(query: Query, name: string, limit: number): number | undefined {
  const text = parameter(query, name);
  if (text === undefined) return limit === Infinity ? undefined : limit;
  if (Number(text) > 0) return Math.min(Number(text), limit);
  throw new StatusError(400, `${name} must be a positive number of milliseconds, not ${show(text)}`);
}
