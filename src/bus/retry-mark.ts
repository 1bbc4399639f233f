// The NATS header by which a 503 of the bus's own says which `retry` may send the request again.
import type { Retry } from '../transport/call-options.js';
import type { Message } from '../transport/connection.js';

export const RETRY_HEADER = 'Ibus-Retry';

/** `'safe'` if the handler has not run, `'idempotent'` if it was cut off. */
export type RetryMark = Exclude<Retry, false>;

export function retryMarkOf(message: Message | undefined): RetryMark | undefined {
  const mark = message?.headers?.get(RETRY_HEADER);
  return mark === 'safe' || mark === 'idempotent' ? mark : undefined;
}
