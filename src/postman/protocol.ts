import { BusError, StatusError } from '../errors.js';
import type { Header } from '../http/visit/headers.js';

/** An HTTP request, as it crosses the broker. */
export interface HttpRequest {
  readonly method: string;
  /** A path with its query, which starts with `/` and is percent-encoded. */
  readonly endpoint: string;
  readonly headers: readonly Header[];
  readonly body: Uint8Array;
}

export interface HttpResponse {
  readonly status: number;
  readonly headers: readonly Header[];
  readonly body: Uint8Array;
}

/**
 * Answers the requests for a service. `NO_RESPONDERS` means that it is down and got none of the request.
 * With `discard`, it reads the answer to its end, whatever its size, and keeps none of the body.
 */
export type Backend = (
  request: HttpRequest,
  terms: {
    readonly signal: AbortSignal;
    readonly timeout: number;
    readonly discard: boolean;
    readonly report: Report;
  },
) => Promise<HttpResponse>;

/** Reports an error that has no caller. Never throws. */
export type Report = (error: unknown) => void;

export const VERSION = 1;
/** The bound on `retry`, and the spec's bound on `unhealthy_count`. */
export const MAX_REQUEUES = 3;
/** Carries the workspace of a bus request. */
export const WSID_HEADER = 'ibus-wsid';

/** Go's spelling, then that of the written spec. */
export function requestQueues(service: string): [string, string] {
  return [`postman.req.${service}`, `postman.request.${service}`];
}

const STATUS_BY_CODE = {
  invalid_format: 502,
  invalid_version: 505,
  no_available_instances: 503,
  queue_not_found: 503,
  timeout: 504,
  unexpected: 502,
};

export type PostmanErrorCode = keyof typeof STATUS_BY_CODE;

/** A failure that has a name in Postman. */
export class PostmanError extends StatusError {
  readonly code: PostmanErrorCode;
  readonly queue: string | undefined;

  constructor(code: PostmanErrorCode, message: string, options: { queue?: string; status?: number } = {}) {
    super(options.status ?? STATUS_BY_CODE[code], message);
    this.code = code;
    this.queue = options.queue;
  }
}

/** The backend is down for this request, but may serve others. Callers must not take it for an outage. */
export class PartlyDown extends BusError {
  constructor(cause: BusError) {
    super('NO_RESPONDERS', cause.message, { cause });
  }
}

export function responseTooLarge(limit: number): StatusError {
  return new StatusError(502, `the response is larger than ${limit} bytes`);
}

export function overBrokerLimit(status: number, what: string, { length }: Uint8Array): StatusError {
  return new StatusError(status, `the ${what} of ${length} bytes is over the broker's max_message_size`);
}

/** The code in an AMQP `error` header. */
export function errorCodeOf(header: unknown): PostmanErrorCode | undefined {
  if (header === undefined) return undefined;
  const codes = ['invalid_format', 'invalid_version', 'no_available_instances'] as const;
  return codes.find((code) => code === headerText(header)) ?? 'unexpected';
}

/** A count in an AMQP header, which clients write as a number, a string or bytes. Anything else is 0. */
export function countOf(header: unknown): number {
  const count = Number(headerText(header));
  return count > 0 ? Math.floor(count) : 0;
}

function headerText(header: unknown): string {
  if (header instanceof Uint8Array) return new TextDecoder().decode(header);
  return typeof header === 'string' || typeof header === 'number' ? String(header) : '';
}

/** Escapes the bytes that a URL cannot hold. Go callers send a decoded path, and others an encoded one. */
export function escapeEndpoint(endpoint: string): string {
  const pathEnd = endpoint.includes('?') ? endpoint.indexOf('?') : endpoint.length;
  const given = endpoint.slice(0, pathEnd);
  const path = given.replace(/[^\x21-\x7e]|["#<>\\^`{|}]|%(?![\da-f]{2})/gi, escapeByte);
  const query = endpoint.slice(pathEnd).replace(/[^\x21-\x7e]|[#\\]|%(?![\da-f]{2})/gi, escapeByte);
  // Go lets these stand only in a path that needs no other escape.
  return (path === given ? path : path.replace(/[!'()*[\]]/g, escapeByte)) + query;
}

function escapeByte(byte: string): string {
  return `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;
}
