import { BusError, checkKeys, invalid, show } from '../errors.js';

/** How long a call may take, and how to cancel it. Times are in milliseconds; `Infinity` is allowed. */
export interface CallOptions {
  /** From the call until the response or the end of the stream arrives. Default 10 000. */
  timeout?: number;
  /** The longest wait for the next packet, not counting time that the reader is paused. Default: `timeout`. */
  idleTimeout?: number;
  /** Cancels the exchange, also at the handler. */
  signal?: AbortSignal;
}

export interface CallTerms {
  readonly timeout: number;
  readonly idleTimeout: number;
  readonly signal: AbortSignal | undefined;
}

const DEFAULT_TIMEOUT_MS = 10_000;
const DEFAULT_TERMS: CallTerms = {
  timeout: DEFAULT_TIMEOUT_MS,
  idleTimeout: DEFAULT_TIMEOUT_MS,
  signal: undefined,
};
const KEYS = ['timeout', 'idleTimeout', 'signal'];

/** Throws `INVALID_ARGUMENT`, or `CANCELLED` if the signal has already aborted. */
export function resolveCallOptions(options: number | CallOptions | undefined): CallTerms {
  if (options === undefined) return DEFAULT_TERMS;
  if (typeof options === 'number') {
    return { timeout: checkTimeout(options, 'timeout'), idleTimeout: options, signal: undefined };
  }
  if (options instanceof AbortSignal) throw invalid('pass a signal as { signal }');
  checkKeys(options, 'the call options', KEYS);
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
