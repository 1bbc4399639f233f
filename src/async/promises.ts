/** What every send returns while there is nothing to wait for. */
export const READY: Promise<void> = Promise.resolve();

export function ignore(): void {}

/** A rejection that is still thrown where it is awaited, but is never reported as unhandled. */
export function quietRejection(error: unknown): Promise<void> {
  const promise = Promise.reject<void>(error);
  promise.catch(ignore);
  return promise;
}

export interface Deferred {
  readonly promise: Promise<void>;
  resolve(this: void, value?: Promise<void>): void;
  reject(this: void, error: unknown): void;
}

/** Its rejection is quiet too. */
export function deferred(): Deferred {
  let resolve!: Deferred['resolve'];
  let reject!: Deferred['reject'];
  const promise = new Promise<void>((onValue, onError) => {
    resolve = onValue;
    reject = onError;
  });
  promise.catch(ignore);
  return { promise, resolve, reject };
}
