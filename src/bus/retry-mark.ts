// The NATS header by which a 503 of the bus's own says which `retry` may send the request again.
import type { Reach } from '../errors.js';
import type { Message } from '../transport/connection.js';

export const RETRY_HEADER = 'Ibus-Retry';

/** `'safe'` if the handler has not run, `'idempotent'` if it was cut off. */
export type RetryMark = 'safe' | 'idempotent';

/** How far the request got that this 503 answers. */
export function reachOfRefusal(message: Message | undefined): Reach {
  const mark = message?.headers?.get(RETRY_HEADER);
  if (mark === 'safe') return 'not run';
  return mark === 'idempotent' ? 'may have run' : 'answered';
}
