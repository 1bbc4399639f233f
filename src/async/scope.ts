import { AsyncResource } from 'node:async_hooks';

/** Made as the module loads, before any request has a context. */
const root = new AsyncResource('ibus-nats');

/**
 * An async context of its own: it holds no `AsyncLocalStorage` value, and an `enterWith` inside
 * it reaches nothing else. Every handler starts in one, through `runInAsyncScope`.
 */
export function freshScope(): AsyncResource {
  return root.runInAsyncScope(currentScope);
}

/** A copy of the running async context, in which user code can be called later. */
export function currentScope(): AsyncResource {
  return new AsyncResource('ibus-nats');
}
