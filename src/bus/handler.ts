import type { Request } from '../codec/request.js';
import type { BusError } from '../errors.js';
import type { ResultSender } from '../sections/result-sender.js';
import type { HeadersInput } from './headers.js';

/** What a handler knows about its exchange. */
export interface HandlerContext {
  /** Aborts when the answer is no longer wanted or can no longer be sent. Its `reason` says why. */
  readonly signal: AbortSignal;
  /** When the caller stops waiting, on the `Date.now()` clock. Go callers do not say. */
  readonly deadline: number | undefined;
  readonly partition: number;
  /** With `balance`: rises with each new owner of the partition, so a store can refuse an earlier one. */
  readonly epoch?: bigint;
}

/** Answers one request. The first answer counts; anything after it is ignored. */
export interface Sender {
  /** A string goes as UTF-8. `contentType` defaults to none. Only callers of this library get `headers`. */
  sendResponse(response: {
    statusCode: number;
    contentType?: string | undefined;
    data?: Uint8Array | string | undefined;
    headers?: HeadersInput | undefined;
  }): Promise<void>;
  /** Sends `value` as `application/json`, by default with status 200. */
  sendJson(value: unknown, statusCode?: number): Promise<void>;
  /**
   * Answers with the stream that `write` sends. It is closed as whole when `write` returns, and with
   * an error if it throws. The partition goes on to its next request meanwhile. Never rejects.
   *
   * @example
   * return sender.stream((out) => out.sendArraySection('orders', [], db.cursor(ctx.signal)));
   */
  stream(
    write: (out: ResultSender) => unknown,
    options?: { headers?: HeadersInput | undefined },
  ): Promise<void>;
  /** Like `stream`, but you must close it yourself, and only once it is whole. */
  sendParallelResponse2(options?: { headers?: HeadersInput | undefined }): ResultSender;
  /** Answers 503 and says that nothing was done, so that a caller with `retry` sends the request again. */
  refuse(message: string): void;
  /** Gives up at once, as a stop does after its grace period: what is unsent is dropped, and `signal` aborts. */
  abort(message: string): void;
}

/** What a contract needs of a `Sender` besides. Not public API, and missing from the bus of an older installed copy. */
export interface SenderExtras {
  /** @param plainText Goes in place of `message` on a plain wire, which has no code to say that the call may go on. */
  abort(message: string, plainText?: string): void;
  readonly [HOOKS]?: {
    /** Sets the one listener that needs no `ctx.signal`, which costs more than the rest of a short stream. */
    onAbort(listener: ((reason: BusError) => void) | undefined): void;
    /** Runs `step` as soon as the handler has to wait for anything. */
    whenIdle(step: () => void): void;
  };
}

export const HOOKS = Symbol.for('ibus-nats.Sender.hooks');

/**
 * Answers requests through `sender`, now or after it has returned. A `StatusError` that it throws
 * reaches the caller; any other throw becomes a bare 500, or fails the open stream, and goes to `onError`.
 */
export type RequestHandler = (ctx: HandlerContext, sender: Sender, request: Request) => void | Promise<void>;
