import { ignore } from '../async/promises.js';

/** A promise that knows whether its rejection has reached anybody, by `await` or by `catch`. */
class WatchedPromise extends Promise<void> {
  caught = false;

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
  /** Whether any send has failed, caught or not. */
  sawFailure = false;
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
        this.sawFailure = true;
        this.#failed = { promise, error };
        setImmediate(() => this.check());
        reject(error);
      },
    };
  }

  refuse(error: unknown): Promise<void> {
    const send = this.begin();
    send.reject(error);
    return send.promise;
  }

  /** Call before anything else is sent. */
  check(): void {
    const failed = this.#failed;
    if (failed === undefined) return;
    this.#failed = undefined;
    if (!failed.promise.caught) this.#onIgnored(failed.error);
  }
}
