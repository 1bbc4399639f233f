import { Buffer } from 'node:buffer';
import type { RequestHandler } from '../bus/handler.js';
import type { Request } from '../codec/request.js';
import { invalid, show, StatusError } from '../errors.js';
import { bodyTooLarge, gather } from '../http/visit/body.js';
import { bytesToText, endToEnd, valuesOf, type Header } from '../http/visit/headers.js';
import { checkStatus } from '../http/visit/reply.js';
import type { Caller } from './caller.js';
import { isValidHeader } from './header-lines.js';
import { WSID_HEADER } from './protocol.js';

/** A bus handler that has a Postman service answer. */
export function createHandler(caller: Caller, service: string, maxBodyBytes: number): RequestHandler {
  if (typeof service !== 'string' || service === '') throw invalid(`${show(service)} is not a service name`);
  return async (ctx, sender, request) => {
    const { method, upload } = request;
    if (request.body.length > maxBodyBytes) throw bodyTooLarge(maxBodyBytes);
    const body = upload ? await uploadAsBody(request.body, upload, maxBodyBytes) : request.body;
    const outgoing = { method, endpoint: endpointOf(request), headers: headersFor(request), body };
    const { status, headers, body: data } = await caller.call(service, outgoing, ctx.signal);
    checkStatus(status);
    if (valuesOf(headers, 'content-encoding').some((value) => value !== 'identity')) {
      throw new StatusError(
        502,
        `${service} compressed its response, which not every bus caller can be told`,
      );
    }
    const contentType = bytesToText(valuesOf(headers, 'content-type')[0] ?? '');
    const others = endToEnd(headers, ['content-type', 'content-length']).map((header) => [...header]);
    await sender.sendResponse({ statusCode: status, contentType, data, headers: others });
  };
}

/** Postman has one message for a request, so an upload becomes its body. */
function uploadAsBody(
  body: Uint8Array,
  upload: AsyncIterable<Uint8Array>,
  limit: number,
): Promise<Uint8Array> {
  if (body.length > 0) throw new StatusError(400, 'a Postman request has a body or an upload, not both');
  return gather(upload, limit);
}

function endpointOf({ resource, query }: Request): string {
  const path = encodeURI(resource.toWellFormed()).replace(/[?#]/g, encodeURIComponent);
  const search = new URLSearchParams(pairsOf(query)).toString();
  return `/${path.replace(/^\//, '')}${search && '?'}${search}`;
}

/** Not every bus caller can be told of a `Content-Encoding`, so none is asked for. */
function headersFor({ header, wsid }: Request): Header[] {
  const given = pairsOf(header).map(([name, text]): Header => [name, Buffer.from(text).toString('latin1')]);
  const bad = given.find((each) => !isValidHeader(each));
  if (bad) throw new StatusError(400, `HTTP cannot carry the header ${show(bad[0])}`);
  const headers = endToEnd(given, ['accept-encoding', WSID_HEADER]);
  return wsid === 0n ? headers : [...headers, [WSID_HEADER, String(wsid)]];
}

function pairsOf(record: Record<string, string[]>): [string, string][] {
  return Object.entries(record).flatMap(([name, values]) =>
    values.map((value): [string, string] => [name, value]),
  );
}
