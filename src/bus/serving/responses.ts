import { STATUS_CODES } from 'node:http';
import { textOf, type Payload } from '../../codec/bytes.js';
import type { Failure } from '../../codec/frame.js';
import type { ResponsePacket } from '../../codec/packet.js';
import { BusError, messageOf, StatusError } from '../../errors.js';

const MAX_DESCRIPTION_LENGTH = 200;

export function textResponse(statusCode: number, text: string): ResponsePacket<Payload> {
  return { kind: 'response', statusCode, contentType: 'text/plain', data: text };
}

/** What a caller is told when the handler closes its stream with `error`. */
export function remoteFailure(error: unknown): Failure {
  const status = error instanceof StatusError || error instanceof BusError ? error.status : undefined;
  return { code: 'REMOTE', status, message: messageOf(error) };
}

/** One line on a response of 400 or above, for headers and statistics. */
export function describeErrorResponse({ statusCode, contentType, data }: ResponsePacket<Payload>): string {
  const isShortText = contentType.startsWith('text/plain') && data.length <= MAX_DESCRIPTION_LENGTH;
  const text = isShortText
    ? (typeof data === 'string' ? data : textOf(data)).replace(/\p{Cc}+/gu, ' ').trim()
    : '';
  return text || (STATUS_CODES[statusCode] ?? 'error');
}
