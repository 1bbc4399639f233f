import { BusError, checkKeys, invalid, show, type Reach } from '../errors.js';

/**
 * When a request is sent again: `'safe'` only if its handler has certainly not run, `'idempotent'`
 * also if it may have, until the answer has begun.
 */
export type Retry = false | 'safe' | 'idempotent';

export function checkRetry(retry: unknown): Retry {
  if (retry === false || retry === 'safe' || retry === 'idempotent') return retry;
  throw invalid(`retry must be false, 'safe' or 'idempotent', not ${show(retry)}`);
}

/** Whether a call with this `retry` may be tried again after an attempt that got so far. */
export function allowsRetry(retry: Retry, reach: Reach): boolean {
  return reach === 'not run' ? retry !== false : reach === 'may have run' && retry === 'idempotent';
}

/** How long a call may take, and how to cancel it. Times are in milliseconds; `Infinity` is allowed. */
export interface CallOptions {
  /** From the call until the response or the end of the stream arrives. Default 10 000, not counting an upload that moves. */
  timeout?: number | undefined;
  /** The longest wait for the next packet, not counting time that the reader or an upload's source takes. Default: `timeout`. */
  idleTimeout?: number | undefined;
  /** Cancels the exchange, also at the handler. */
  signal?: AbortSignal | undefined;
  /** All attempts share the timeouts. Default: that of `createBus`. */
  retry?: Retry | undefined;
}

export interface CallTerms {
  readonly timeout: number;
  readonly idleTimeout: number;
  /** Whether the user has given neither. */
  readonly timesAreDefault?: boolean;
  readonly signal: AbortSignal | undefined;
}

export const DEFAULT_TIMEOUT_MS = 10_000;
const DEFAULT_TERMS: CallTerms = {
  timeout: DEFAULT_TIMEOUT_MS,
  idleTimeout: DEFAULT_TIMEOUT_MS,
  timesAreDefault: true,
  signal: undefined,
};
export const CALL_KEYS = ['timeout', 'idleTimeout', 'signal'];

/** Throws `INVALID_ARGUMENT`, or `CANCELLED` if the signal has already aborted. */
export function resolveCallOptions(options: number | CallOptions | undefined, keys = CALL_KEYS): CallTerms {
  if (options === undefined) return DEFAULT_TERMS;
  if (typeof options === 'number') {
    return {
      timeout: checkTimeout(options, 'timeout'),
      idleTimeout: options,
      timesAreDefault: false,
      signal: undefined,
    };
  }
  if (options instanceof AbortSignal) throw invalid('pass a signal as { signal }');
  checkKeys(options, 'the call options', keys);
  const { timeout = DEFAULT_TIMEOUT_MS, idleTimeout = timeout, signal } = options;
  checkTimeout(timeout, 'timeout');
  checkTimeout(idleTimeout, 'idleTimeout');
  checkSignal(signal, 'signal');
  if (signal?.aborted) throw cancelled(signal.reason);
  const timesAreDefault = options.timeout === undefined && options.idleTimeout === undefined;
  return { timeout, idleTimeout, timesAreDefault, signal };
}

export function checkSignal(signal: AbortSignal | undefined, what: string): void {
  if (signal !== undefined && typeof signal?.addEventListener !== 'function')
    throw invalid(`${what} must be an AbortSignal, not ${show(signal)}`);
}

export function checkTimeout(value: unknown, what: string): number {
  if (typeof value === 'number' && value > 0) return value;
  throw invalid(`${what} must be a positive number of milliseconds or Infinity, not ${show(value)}`);
}

export function cancelled(reason: unknown): BusError {
  return new BusError('CANCELLED', 'the call was cancelled', { cause: reason });
}
