import { Buffer } from 'node:buffer';
import { failureMembers, type Failure } from '../http/failure.js';
import { JSON_TYPE } from '../http/visit/reply.js';
import type { HttpResponse, PostmanErrorCode } from './protocol.js';

/** A failure in the gateway's JSON. */
export function failureResponse(failure: Failure, code?: PostmanErrorCode): HttpResponse {
  const body = Buffer.from(`{${failureMembers(failure)}${code ? `,"code":"${code}"` : ''}}`);
  return { status: failure.status, headers: [['Content-Type', JSON_TYPE]], body };
}
