import { headers as createHeaders, type MsgHdrs } from 'nats';
import { BusError } from '../errors.js';
import type { Message } from './connection.js';

export type HeaderValues = Readonly<Record<string, string>>;

/** Both client generations take these. Line breaks, which a header cannot carry, become spaces. */
export function toHeaders(values: HeaderValues): MsgHdrs {
  const headers = createHeaders();
  for (const [name, value] of Object.entries(values)) headers.set(name, value.replace(/[\r\n]+/g, ' '));
  return headers;
}

/** What headers add to a message's size, as `max_payload` counts it. */
export function headersSize(headers: object | undefined): number {
  return (headers as { encode?(): Uint8Array } | undefined)?.encode?.().length ?? 0;
}

export function noResponders(subject: string): BusError {
  return new BusError('NO_RESPONDERS', `nobody serves ${subject}`);
}

/** The server's word that nobody subscribes to the subject of a request. */
export function isNoResponders(message: Message): boolean {
  return message.data.length === 0 && message.headers?.code === 503;
}
