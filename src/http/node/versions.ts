// Where HTTP/1 and the compatibility API of `node:http2` differ. The rest of this folder sees the types of HTTP/1.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { ServerHttp2Stream } from 'node:http2';

export function isHttp2(request: IncomingMessage): boolean {
  return request.httpVersionMajor === 2;
}

/** Ends an answer so that the client cannot take it for whole. */
export function cutOff(response: ServerResponse): void {
  const { req: request, socket } = response;
  // Without an error, the stream is reset with the code for success.
  if (isHttp2(request)) return void response.destroy(new Error('the answer was cut off'));
  try {
    // HTTP/1.0 has no chunks, so an orderly close is how every answer ends.
    if (request.httpVersion === '1.0') socket?.resetAndDestroy();
  } catch {
    // Only plain TCP can be reset.
  }
  response.destroy();
}

/** Sends the `100 Continue` that a client waits for, unless the server has done so by itself. */
export function askForBody(
  response: ServerResponse & { _sent100?: boolean; stream?: ServerHttp2Stream },
): void {
  const { headers, httpVersion } = response.req;
  if (!/\b100-continue\b/i.test(headers.expect ?? '') || httpVersion === '1.0' || response.headersSent)
    return;
  if (!response._sent100 && !response.stream?.sentInfoHeaders?.length) response.writeContinue();
}
