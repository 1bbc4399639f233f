import { ignore } from '../async/promises.js';
import { nextTurn } from '../async/turns.js';

/** See `doubtMs`: for a failure that was the handler's last send, and for one that it has got over. */
const LONG_DOUBT_MS = 750;
const SHORT_DOUBT_MS = 50;

/** A promise that knows whether its rejection has reached anybody, by `await` or by `catch`. */
class WatchedPromise extends Promise<void> {
  caught = false;
  /** A `catch` callback has taken the rejection, and not thrown. */
  onRecovered: () => void = ignore;

  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  override then<A = void, B = never>(
    onFulfilled?: ((value: void) => A | PromiseLike<A>) | null,
    onRejected?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    if (!onRejected) return super.then(onFulfilled);
    return super.then(onFulfilled, (error) => {
      this.caught = true;
      return onRejected(error);
    });
  }

  override catch<B = never>(onRejected?: ((error: unknown) => B | PromiseLike<B>) | null): Promise<void | B> {
    if (!onRejected) return this.then();
    return this.then(undefined, async (error) => {
      const outcome = await onRejected(error);
      this.onRecovered();
      return outcome;
    });
  }
}

export interface GuardedSend {
  readonly promise: Promise<void>;
  /** `outcome` is for a send that ended with its exchange, which needs no guarding. */
  resolve(outcome?: Promise<void>): void;
  reject(error: unknown): void;
}

/**
 * Keeps a failed send from going unnoticed. A handler that catches the failure may carry on. If
 * nobody has by the next send or the next turn of the event loop, the answer would come out short,
 * so the guard fails the exchange instead.
 */
export class SendGuard {
  /**
   * How long a close has to wait for the handler to throw. After a failed send it may stand in a
   * `finally` block, with the failure on its way out, and that looks just like one after `catch`.
   */
  doubtMs = 0;
  readonly #onIgnored: (error: unknown) => void;
  #failed: { promise: WatchedPromise; error: unknown } | undefined;

  constructor(onIgnored: (error: unknown) => void) {
    this.#onIgnored = onIgnored;
  }

  begin(): GuardedSend {
    let resolve!: GuardedSend['resolve'];
    let reject!: (error: unknown) => void;
    const promise = new WatchedPromise((...settlers) => ([resolve, reject] = settlers));
    void Promise.prototype.then.call(promise, undefined, ignore);
    return {
      promise,
      resolve,
      reject: (error) => {
        this.check();
        this.doubtMs = LONG_DOUBT_MS;
        this.#failed = { promise, error };
        promise.onRecovered = () => this.#carriedOn();
        nextTurn(() => this.check());
        reject(error);
      },
    };
  }

  refuse(error: unknown): Promise<void> {
    const send = this.begin();
    send.reject(error);
    return send.promise;
  }

  /** Call when the handler makes a send. */
  beforeSend(): void {
    if (this.doubtMs === 0) return;
    this.check();
    this.#carriedOn();
  }

  /** Call before anything else goes out. */
  check(): void {
    const failed = this.#failed;
    if (failed === undefined) return;
    this.#failed = undefined;
    if (!failed.promise.caught) this.#onIgnored(failed.error);
  }

  #carriedOn(): void {
    this.doubtMs = SHORT_DOUBT_MS;
  }
}
