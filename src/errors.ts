import type { Request } from './codec/received-request.js';

/** Why an exchange or an operation failed. */
export type BusErrorCode =
  | 'TIMEOUT'
  | 'NO_RESPONDERS'
  | 'CANCELLED'
  | 'NO_CONSUMER'
  | 'SLOW_CONSUMER'
  | 'REMOTE'
  | 'DATA_LOSS'
  | 'PEER_LOST'
  | 'MALFORMED'
  | 'TOO_LARGE'
  | 'PERMISSION'
  | 'INVALID_ARGUMENT'
  | 'ALREADY_CONSUMED'
  | 'CLOSED';

/** How far a failed attempt got, which decides whether another may follow. */
export type Reach =
  /** No handler has seen the request, so any call may be tried again. */
  | 'not run'
  /** The way or the process failed, so only a call that may run twice can be. */
  | 'may have run'
  /** The failure is the call's answer. Another try would only meet it again. */
  | 'answered';

/** For each code: the status that an HTTP client is given, and how far its attempt got, unless more is known. */
export const FAILURES: Readonly<Record<BusErrorCode, { readonly status: number; readonly reach: Reach }>> = {
  NO_RESPONDERS: { status: 503, reach: 'not run' },
  CLOSED: { status: 503, reach: 'may have run' },
  DATA_LOSS: { status: 502, reach: 'may have run' },
  PEER_LOST: { status: 502, reach: 'may have run' },
  TIMEOUT: { status: 504, reach: 'answered' },
  CANCELLED: { status: 503, reach: 'answered' },
  REMOTE: { status: 500, reach: 'answered' },
  NO_CONSUMER: { status: 502, reach: 'answered' },
  SLOW_CONSUMER: { status: 502, reach: 'answered' },
  MALFORMED: { status: 502, reach: 'answered' },
  TOO_LARGE: { status: 502, reach: 'answered' },
  PERMISSION: { status: 502, reach: 'answered' },
  INVALID_ARGUMENT: { status: 502, reach: 'answered' },
  ALREADY_CONSUMED: { status: 502, reach: 'answered' },
};

export function reachOf(code: BusErrorCode): Reach {
  return FAILURES[code].reach;
}

/** The second argument of `onError`: what was being handled, as far as that is known. */
export interface ErrorOrigin {
  /** The NATS subject that the request came on. */
  readonly subject?: string;
  readonly queue?: string;
  readonly partition?: number;
  /** An ibus request that could be decoded. */
  readonly request?: Request;
}

export type ErrorReporter = (error: unknown, origin?: ErrorOrigin) => void;

/** Every failure that the library raises. Branch on `code`; `message` is for people. */
export class BusError extends Error {
  override name = 'BusError';
  readonly code: BusErrorCode;
  /** With `REMOTE`: the status of the `StatusError` that closed the stream, if the wire carried it. */
  declare readonly status?: number;
  /** With `TOO_LARGE`: true if that is said of the request, and not of the answer. */
  declare readonly ofRequest?: boolean;
  /** On the failure of a call: the subject it went to, or would have. */
  declare readonly subject?: string;
  /** On the failure of an ibus call: its queue, partition and resource. */
  declare readonly queue?: string;
  declare readonly partition?: number;
  declare readonly resource?: string;
  /** On the failure of a call: how long it had been under way. */
  declare readonly elapsedMs?: number;

  constructor(
    code: BusErrorCode,
    message: string,
    options?: { cause?: unknown; status?: number | undefined; ofRequest?: boolean | undefined },
  ) {
    super(message, options);
    this.code = code;
    if (options?.ofRequest) this.ofRequest = true;
    if (options?.status !== undefined) this.status = options.status;
  }
}

/** Thrown by a handler to answer with this status and text, or to close its open stream with them. */
export class StatusError extends Error {
  override name = 'StatusError';
  readonly status: number;

  constructor(status: number, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.status = checkInteger(status, 'status', 0, 0xffff);
  }
}

/** Makes `instanceof` hold for errors from a second installed copy of this package. */
export function brand(type: { prototype: object }, key: string): void {
  const mark = Symbol.for(key);
  Object.defineProperty(type.prototype, mark, { value: true });
  Object.defineProperty(type, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      if (this !== type) return Function.prototype[Symbol.hasInstance].call(this, value);
      return typeof value === 'object' && value !== null && mark in value;
    },
  });
}
brand(BusError, 'ibus-nats.BusError');
brand(StatusError, 'ibus-nats.StatusError');

type CallFacts = Pick<BusError, 'subject' | 'queue' | 'partition' | 'resource'>;

/**
 * `error` as the failure of one call. It is a copy, since one error may end many calls.
 * @param startedAt On the `performance.now()` clock.
 */
export function callFailure(error: BusError, facts: CallFacts, startedAt: number): BusError {
  const copy = new BusError(error.code, error.message, error);
  return Object.assign(copy, facts, { elapsedMs: Math.round(performance.now() - startedAt) });
}

export function invalid(message: string, cause?: unknown): BusError {
  return new BusError('INVALID_ARGUMENT', message, cause === undefined ? undefined : { cause });
}

export function malformed(message: string, cause?: unknown): BusError {
  return new BusError('MALFORMED', message, cause === undefined ? undefined : { cause });
}

export function tooLarge(what: string, size: number, limit: number, limitName: string): BusError {
  return new BusError('TOO_LARGE', `${what} of ${size} bytes is too large: ${limitName} is ${limit}`);
}

/** The text of anything thrown. Never throws itself. */
export function messageOf(thrown: unknown): string {
  try {
    if (typeof thrown !== 'object' || thrown === null) return String(thrown);
    // Other libraries and other realms have errors that are no `Error` of ours.
    const { message, errors } = thrown as { message?: unknown; errors?: unknown };
    if (!message && Array.isArray(errors)) return errors.map(messageOf).join('; ');
    if (typeof message === 'string') return message;
    const { toString } = thrown as { toString?: () => string };
    return !toString || toString === Object.prototype.toString
      ? JSON.stringify(thrown)
      : toString.call(thrown);
  } catch {
    return 'unprintable error';
  }
}

/** Anything thrown as a `BusError`, with `code` unless it is one already. */
export function toBusError(thrown: unknown, code: BusErrorCode): BusError {
  return thrown instanceof BusError ? thrown : new BusError(code, messageOf(thrown), { cause: thrown });
}

/** A caller's value as it should appear in an error message. */
export function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.length > 80 ? `${value.slice(0, 80)}…` : value);
  if (typeof value === 'function') return 'a function';
  if (typeof value === 'object' && value !== null) return Array.isArray(value) ? 'an array' : 'an object';
  return String(value);
}

export function checkInteger(value: unknown, what: string, min: number, max = 2 ** 31 - 1): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) return value;
  throw invalid(`${what} must be an integer from ${min} to ${max}, not ${show(value)}`);
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** A misspelt option would otherwise be a silent default. */
export function checkKeys(options: unknown, what: string, known: readonly string[]): void {
  if (!isRecord(options)) throw invalid(`${what} must be an object, not ${show(options)}`);
  for (const key of Object.keys(options))
    if (!known.includes(key))
      throw invalid(`unknown key ${show(key)} in ${what}; known: ${known.join(', ')}`);
}

export function checkFunction(value: unknown, what: string): void {
  if (typeof value !== 'function') throw invalid(`${what} must be a function, not ${show(value)}`);
}

/** What a caller may see of something thrown. Anything but a `StatusError` goes to `report` instead. */
export function disclose(thrown: unknown, report: (error: unknown) => void): StatusError {
  if (thrown instanceof StatusError) return thrown;
  report(thrown);
  return new StatusError(500, 'internal error');
}

export function checkBoolean(value: unknown, what: string): void {
  if (typeof value !== 'boolean') throw invalid(`${what} must be true or false, not ${show(value)}`);
}

/** The `onError` option as a function that never throws. The default, and the last resort, is standard error. */
export function errorReporter(onError: ErrorReporter = logError): ErrorReporter {
  checkFunction(onError, 'onError');
  return (...report) => void new Promise((resolve) => resolve(onError(...report))).catch(logError);
}

function logError(error: unknown, { subject, request }: ErrorOrigin = {}): void {
  const where = [subject, request?.resource].filter(Boolean).map((part) => ` ${show(part)}`);
  console.error(`ibus-nats${where.join('')}:`, error);
}
