import { AsyncResource } from 'node:async_hooks';

/** Made as the module loads, before any request has a context. */
const root = new AsyncResource('ibus-nats');

/**
 * Each run starts in the context that the one before it ended in. Node 24 forgets an `enterWith`
 * when a run returns, whereas earlier versions keep it on the resource.
 */
class LastingScope extends AsyncResource {
  #latest: AsyncResource | undefined;

  override runInAsyncScope<This, Result>(
    run: (this: This, ...args: unknown[]) => Result,
    self?: This,
    ...args: unknown[]
  ): Result {
    const runAndRemember = (): Result => {
      try {
        return run.apply(self as This, args);
      } finally {
        this.#latest = currentScope();
      }
    };
    return this.#latest
      ? this.#latest.runInAsyncScope(runAndRemember)
      : super.runInAsyncScope(runAndRemember);
  }
}

const Scope = parseInt(process.versions.node) >= 24 ? LastingScope : AsyncResource;

/**
 * An async context of its own: it holds no `AsyncLocalStorage` value, and an `enterWith` inside
 * it reaches only its own later runs. Every handler starts in one, through `runInAsyncScope`.
 */
export function freshScope(): AsyncResource {
  return root.runInAsyncScope(() => new Scope('ibus-nats'));
}

/** A copy of the running async context, in which user code can be called later. */
export function currentScope(): AsyncResource {
  return new AsyncResource('ibus-nats');
}
