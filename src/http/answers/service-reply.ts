import type { Payload } from '../../codec/bytes.js';
import { reply } from '../visit/reply.js';
import type { WebResponse } from '../visit/visit.js';
import { addHeaders } from './answer-headers.js';

/** A browser or `fetch` acts on these by itself: it fails at 407, and sends the request again at 408 and 421. */
const ACTED_ON = [407, 408, 421];

/** As `reply`, for a status that a service has chosen. One that a client would act on moves into a header. */
export function replyForService(
  response: WebResponse,
  status: number,
  contentType: string,
  data: Payload,
): void {
  if (!ACTED_ON.includes(status)) return reply(response, status, contentType, data);
  addHeaders(response, [['ibus-status', String(status)]]);
  reply(response, 400, contentType, data);
}
