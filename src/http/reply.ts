import { Buffer } from 'node:buffer';
import type { ServerResponse } from 'node:http';
import type { Response } from '../bus/result.js';
import { NO_BYTES, sizeOf, type Payload } from '../codec/bytes.js';
import { show, StatusError } from '../errors.js';

export const JSON_TYPE = 'application/json';

/** Throws a 502 for a status that cannot end an HTTP exchange. */
export function checkStatus(status: number): void {
  if (status >= 200 && status <= 599) return;
  throw new StatusError(502, `the service answered with status ${status}, which HTTP cannot carry`);
}

/** Throws a 502 for a handler's response that HTTP cannot carry. */
export function checkResponse({
  statusCode,
  contentType,
}: Pick<Response, 'statusCode' | 'contentType'>): void {
  checkStatus(statusCode);
  if (/^[\t\x20-\x7e]*$/.test(contentType)) return;
  const message = `the service answered with content type ${show(contentType)}, which HTTP cannot carry`;
  throw new StatusError(502, message);
}

export function hasBody(status: number): boolean {
  return status !== 204 && status !== 205 && status !== 304;
}

/** Sends a whole answer. */
export function reply(response: ServerResponse, status: number, contentType = '', data: Payload = ''): void {
  if (contentType !== '') response.setHeader('Content-Type', contentType);
  if (hasBody(status) && response.req.method !== 'HEAD') response.setHeader('Content-Length', sizeOf(data));
  writeHead(response, status);
  response.end(hasBody(status) ? asBytes(data) : NO_BYTES);
}

/** Node reads a `Content-Disposition` as UTF-8 once it knows the body's length, which can make a line break of it. */
export function writeHead(response: ServerResponse, status: number): void {
  const length = response.getHeader('Content-Length');
  if (length !== undefined && response.hasHeader('Content-Disposition')) {
    response.removeHeader('Content-Length');
    response.setHeader('Content-Length', length);
  }
  response.writeHead(status);
}

/** Node writes the head in the encoding of the text that follows it, which would change its bytes. */
export function asBytes(data: Payload): Uint8Array {
  return typeof data === 'string' ? Buffer.from(data) : data;
}
