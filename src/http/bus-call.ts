import { READY } from '../async/promises.js';
import type { Bus } from '../bus/bus.js';
import { describeErrorResponse } from '../bus/serving/responses.js';
import type { Response, Result } from '../bus/result.js';
import type { RequestInput } from '../codec/request.js';
import { BusError, StatusError } from '../errors.js';
import type { CallOptions } from '../transport/call-options.js';

/**
 * Resolves once the bus has taken the request. That tells a request that is too large, a 413,
 * from an answer that is, although both are `TOO_LARGE`.
 */
export async function startCall(
  bus: Bus,
  request: RequestInput,
  options: CallOptions,
): Promise<{ result: Promise<Result> }> {
  const result = bus.sendRequest2(request, options);
  try {
    await Promise.race([result, READY]);
  } catch (error) {
    throw error instanceof BusError && error.code === 'TOO_LARGE'
      ? new StatusError(413, error.message)
      : error;
  }
  return { result };
}

/** For a response of 400 or above. */
export function errorOfResponse({
  statusCode,
  contentType,
  data,
}: Pick<Response, 'statusCode' | 'contentType' | 'data'>): BusError {
  const description = describeErrorResponse({ kind: 'response', statusCode, contentType, data });
  return new BusError('REMOTE', `the service answered ${statusCode}: ${description}`, { status: statusCode });
}

/** No larger body fits into a request, where it travels as base64. */
export function largestBody(maxPayload: number): number {
  return Math.floor(maxPayload / 4) * 3;
}
