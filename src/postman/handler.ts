import { Buffer } from 'node:buffer';
import type { RequestHandler } from '../bus/handler.js';
import type { Request } from '../codec/request.js';
import { invalid, show, StatusError } from '../errors.js';
import { bodyTooLarge } from '../http/body.js';
import { bytesToText, endToEnd, valuesOf, type Header } from '../http/headers.js';
import { checkStatus } from '../http/reply.js';
import type { Caller } from './caller.js';
import { isValidHeader } from './header-lines.js';
import { WSID_HEADER } from './protocol.js';

/** A bus handler that has a Postman service answer. */
export function createHandler(caller: Caller, service: string, maxBodyBytes: number): RequestHandler {
  if (typeof service !== 'string' || service === '') throw invalid(`${show(service)} is not a service name`);
  return async (ctx, sender, request) => {
    const { method, body } = request;
    if (body.length > maxBodyBytes) throw bodyTooLarge(maxBodyBytes);
    const outgoing = { method, endpoint: endpointOf(request), headers: headersFor(request), body };
    const { status, headers, body: data } = await caller.call(service, outgoing, ctx.signal);
    checkStatus(status);
    if (valuesOf(headers, 'content-encoding').some((value) => value !== 'identity')) {
      throw new StatusError(502, `${service} compressed its response, which a bus response cannot say`);
    }
    const contentType = bytesToText(valuesOf(headers, 'content-type')[0] ?? '');
    await sender.sendResponse({ statusCode: status, contentType, data });
  };
}

function endpointOf({ resource, query }: Request): string {
  const path = encodeURI(resource.toWellFormed()).replace(/[?#]/g, encodeURIComponent);
  const search = new URLSearchParams(pairsOf(query)).toString();
  return `/${path.replace(/^\//, '')}${search && '?'}${search}`;
}

/** A bus response has no place for `Content-Encoding`, so none is asked for. */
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
