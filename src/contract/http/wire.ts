// How a contract is written in HTTP, for the gateway and its client.
import type { Reach } from '../../errors.js';
import type { Cursor } from '../cursor-types.js';
import { isCursor } from '../cursor.js';

export const EVENT_STREAM = 'text/event-stream';

/** The events of a stream that are no items. Only a client that gives its `attempt` gets `headers`. */
export const EVENT = { end: 'end', error: 'error', checkpoint: 'checkpoint', headers: 'headers' } as const;

/** Marks an answer as a gateway's, for a client that has been redirected. */
export const GATEWAY_HEADER = 'Ibus-Gateway';

/** What stands beside an `error`, for a client that gives its `attempt` and so has its own retries. */
export interface AttemptReport {
  readonly reach: Reach;
  readonly wasTaken: boolean;
}

/** The longest that the gateway leaves server-sent events silent: well within the 30 to 60 s of most proxies. */
export const HEARTBEAT_MS = 15_000;

/** The code of a request that a closing gateway has turned away, and so has not run. */
export const SHUTTING_DOWN = 'SHUTTING_DOWN';

/** The event ids that are no cursor. An `EventSource` sends the latest id back when it reconnects. */
export const MARK = {
  /** Nothing has been sent, so the call may be made again. */
  start: '$start',
  /** Items without a cursor have been sent, so it may not. */
  begun: '$begun',
  end: '$end',
} as const;

/** Text that a header keeps, and that is taken for neither JSON nor a mark. */
const PLAIN = /^(?![ "$])[ -~]*[!-~]$/;

/** Stands before a tuple's JSON, which a string could look like. */
const TUPLE = '$';

/** A cursor as an event id: as it stands, or in JSON if it could be misread. */
export function writeCursor(cursor: Cursor): string {
  if (typeof cursor === 'number') return String(cursor);
  if (typeof cursor === 'string' && PLAIN.test(cursor) && !isNumeral(cursor)) return cursor;
  const escape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return (typeof cursor === 'string' ? '' : TUPLE) + JSON.stringify(cursor).replace(/[^ -~]/g, escape);
}

/** A cursor in a URL. A tuple follows a lone quote, so that a 1.1 gateway refuses it, rather than take it for a string. */
export function cursorInUrl(cursor: Cursor): string {
  if (typeof cursor === 'object') return `"${JSON.stringify(cursor)}`;
  return typeof cursor === 'string' && !PLAIN.test(cursor) ? JSON.stringify(cursor) : writeCursor(cursor);
}

/**
 * Nothing for text that is no cursor.
 * @param isTuple Whether the method's cursors are tuples, which may then come as plain JSON too.
 */
export function readCursor(text: string, isTuple = false): Cursor | undefined {
  if (isNumeral(text)) return Number(text);
  const isMarkedTuple = text.startsWith(`${TUPLE}[`) || (text.startsWith('"[') && text.endsWith(']'));
  const json = isMarkedTuple ? text.slice(1) : isTuple || text.startsWith('"') ? text : undefined;
  try {
    const cursor: unknown = json === undefined ? text : JSON.parse(json);
    return isCursor(cursor) ? cursor : undefined;
  } catch {
    return undefined;
  }
}

function isNumeral(text: string): boolean {
  const number = Number(text);
  return Number.isFinite(number) && String(number) === text;
}
