import { BusError, checkKeys, invalid, show } from '../errors.js';

/**
 * When a request is sent again: `'safe'` only if its handler has certainly not run, `'idempotent'`
 * also if it may have, until the answer has begun.
 */
export type Retry = false | 'safe' | 'idempotent';

/** How long a call may take, and how to cancel it. Times are in milliseconds; `Infinity` is allowed. */
export interface CallOptions {
  /** From the call until the response or the end of the stream arrives. Default 10 000. */
  timeout?: number;
  /** The longest wait for the next packet, not counting time that the reader or an upload's source takes. Default: `timeout`. */
  idleTimeout?: number;
  /** Cancels the exchange, also at the handler. */
  signal?: AbortSignal;
  /** All attempts share the timeouts. Default: that of `createBus`. */
  retry?: Retry;
}

export interface CallTerms {
  readonly timeout: number;
  readonly idleTimeout: number;
  readonly signal: AbortSignal | undefined;
}

export const DEFAULT_TIMEOUT_MS = 10_000;
const DEFAULT_TERMS: CallTerms = {
  timeout: DEFAULT_TIMEOUT_MS,
  idleTimeout: DEFAULT_TIMEOUT_MS,
  signal: undefined,
};
export const CALL_KEYS = ['timeout', 'idleTimeout', 'signal'];

/** Throws `INVALID_ARGUMENT`, or `CANCELLED` if the signal has already aborted. */
export function resolveCallOptions(options: number | CallOptions | undefined, keys = CALL_KEYS): CallTerms {
  if (options === undefined) return DEFAULT_TERMS;
  if (typeof options === 'number') {
    return { timeout: checkTimeout(options, 'timeout'), idleTimeout: options, signal: undefined };
  }
  if (options instanceof AbortSignal) throw invalid('pass a signal as { signal }');
  checkKeys(options, 'the call options', keys);
  const { timeout = DEFAULT_TIMEOUT_MS, idleTimeout = timeout, signal } = options;
  checkTimeout(timeout, 'timeout');
  checkTimeout(idleTimeout, 'idleTimeout');
  if (signal !== undefined && typeof signal?.addEventListener !== 'function') {
    throw invalid(`signal must be an AbortSignal, not ${show(signal)}`);
  }
  if (signal?.aborted) throw cancelled(signal.reason);
  return { timeout, idleTimeout, signal };
}

export function checkTimeout(value: unknown, what: string): number {
  if (typeof value === 'number' && value > 0) return value;
  throw invalid(`${what} must be a positive number of milliseconds or Infinity, not ${show(value)}`);
}

export function cancelled(reason: unknown): BusError {
  return new BusError('CANCELLED', 'the call was cancelled', { cause: reason });
}
