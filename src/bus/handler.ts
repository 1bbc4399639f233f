import type { Request } from '../codec/request.js';
import type { ResultSender } from '../sections/result-sender.js';

/** What a handler knows about its exchange. */
export interface HandlerContext {
  /** Aborts when the answer is no longer wanted or can no longer be sent. Its `reason` says why. */
  readonly signal: AbortSignal;
  /** When the caller stops waiting, on the `Date.now()` clock. Go callers do not say. */
  readonly deadline: number | undefined;
  readonly partition: number;
}

/** Answers one request. The first answer counts; anything after it is ignored. */
export interface Sender {
  /** A string goes as UTF-8. `contentType` defaults to none. */
  sendResponse(response: {
    statusCode: number;
    contentType?: string;
    data?: Uint8Array | string;
  }): Promise<void>;
  /** Sends `value` as `application/json`, by default with status 200. */
  sendJson(value: unknown, statusCode?: number): Promise<void>;
  /** Opens a stream, which you must close, and lets the partition go on to its next request. */
  sendParallelResponse2(): ResultSender;
}

/**
 * Answers requests through `sender`, now or after it has returned. A `StatusError` that it throws
 * reaches the caller; any other throw becomes a bare 500, or fails the open stream, and goes to `onError`.
 */
export type RequestHandler = (ctx: HandlerContext, sender: Sender, request: Request) => void | Promise<void>;
