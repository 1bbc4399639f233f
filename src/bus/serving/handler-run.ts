import type { AsyncResource } from 'node:async_hooks';
import { freshScope } from '../../async/scope.js';
import { BusError, isRecord } from '../../errors.js';

/** The life of the user's code for one request, which may be shorter or longer than that of the answer. */
export class HandlerRun {
  /** From the exchange's turn until the handler has returned, and its promise has settled. */
  running = false;
  /** Why the handler should stop, once it should. */
  abortReason: BusError | undefined;
  /** What its sends reject with from then on. */
  sendError: BusError | undefined;
  #scope: AsyncResource | undefined;
  #controller: AbortController | undefined;
  #listener: ((reason: BusError) => void) | undefined;

  /** Whether the handler has been called. */
  get began(): boolean {
    return this.#scope !== undefined;
  }

  /** Made on first use: most handlers never ask, and it costs more than the rest of an exchange. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.abortReason) this.#controller.abort(this.abortReason);
    return this.#controller.signal;
  }

  /** Runs `call` in an async context of its own. */
  begin(call: () => void): void {
    this.#scope = freshScope();
    this.#scope.runInAsyncScope(call);
  }

  /** The first reason stands. The handler's own code hears of it in `announceAbort`. */
  abort(reason: BusError): void {
    const callerIsGone = reason.code === 'TIMEOUT' || reason.code === 'PEER_LOST';
    this.abortReason ??= reason;
    this.sendError ??= callerIsGone
      ? new BusError('NO_CONSUMER', `the caller has gone: ${reason.message}`, { cause: reason })
      : reason;
  }

  announceAbort(): void {
    this.#scope?.runInAsyncScope(() => {
      this.#controller?.abort(this.abortReason);
      this.#listener?.(this.abortReason as BusError);
    });
  }

  /** It is called at once if the handler has been aborted already. */
  onAbort(listener: ((reason: BusError) => void) | undefined): void {
    this.#listener = listener;
    if (this.abortReason) listener?.(this.abortReason);
  }

  /** Whether a throw only repeats the abort, and so is nothing to report. */
  echoesAbort(thrown: unknown): boolean {
    if (this.abortReason === undefined || !isRecord(thrown)) return false;
    const echoes = [thrown, thrown.cause].some(
      (each) => each === this.abortReason || each === this.sendError,
    );
    return echoes || thrown.name === 'AbortError';
  }
}
