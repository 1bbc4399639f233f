import { Buffer } from 'node:buffer';
import type { Response } from '../../bus/result.js';
import type { Payload } from '../../codec/bytes.js';
import { show, StatusError } from '../../errors.js';
import type { WebResponse } from './visit.js';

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
export function reply(response: WebResponse, status: number, contentType = '', data: Payload = ''): void {
  if (contentType !== '') response.setHeader('Content-Type', contentType);
  const body = typeof data === 'string' ? Buffer.from(data) : data;
  response.send(status, hasBody(status) ? body : undefined);
}
