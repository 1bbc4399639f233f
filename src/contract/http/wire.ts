// How a contract is written in HTTP, for the gateway and its client.
import type { Cursor } from '../method.js';
import { isCursor } from '../wire.js';

export const EVENT_STREAM = 'text/event-stream';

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

/** A cursor as an event id: as it stands, or in JSON if it could be misread. */
export function writeCursor(cursor: Cursor): string {
  if (typeof cursor === 'number' || (PLAIN.test(cursor) && !isNumeral(cursor))) return String(cursor);
  const escape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(cursor).replace(/[^ -~]/g, escape);
}

/** Nothing for text that is no cursor. */
export function readCursor(text: string): Cursor | undefined {
  if (isNumeral(text)) return Number(text);
  try {
    const cursor: unknown = text.startsWith('"') ? JSON.parse(text) : text;
    return isCursor(cursor) ? cursor : undefined;
  } catch {
    return undefined;
  }
}

function isNumeral(text: string): boolean {
  const number = Number(text);
  return Number.isFinite(number) && String(number) === text;
}
