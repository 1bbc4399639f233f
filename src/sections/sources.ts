import { Readable } from 'node:stream';
import { isObservable, Subject, takeUntil, type Observable } from 'rxjs';
import { invalid, show } from '../errors.js';
import { ignore, READY } from '../async/promises.js';

/** Where values come from. Iterables are pulled as the reader keeps up; an observable cannot be paused. */
export type Source<T> = Iterable<T> | AsyncIterable<T> | Observable<T>;

export function checkSource(source: unknown): void {
  if (isObservable(source)) return;
  // Bytes are iterable too, but whoever passes them means one element.
  const isCollection = typeof source === 'object' && source !== null && !ArrayBuffer.isView(source);
  if (isCollection && (Symbol.asyncIterator in source || Symbol.iterator in source)) return;
  throw invalid(`a source must be an iterable, an async iterable or an observable, not ${show(source)}`);
}

/** Feeds one source to `send`, which returns `READY` or a promise to wait for. */
export class SourcePump<T> {
  readonly #source: Source<T>;
  readonly #send: (value: T) => Promise<void>;
  #done: Promise<void> | undefined;
  #stopped = false;
  #finalise: () => unknown = () => release(this.#source);

  constructor(source: Source<T>, send: (value: T) => Promise<void>) {
    this.#source = source;
    this.#send = send;
    // Before its turn, or once released, nothing else listens. Its iterator still reports the error.
    if (source instanceof Readable) source.on('error', ignore);
  }

  /** Whether the source sends at its own pace. */
  get pushes(): boolean {
    return !(Symbol.asyncIterator in this.#source || Symbol.iterator in this.#source);
  }

  /** Starts it, once. Rejects with what the source or `send` threw, having finalised the source. */
  run(): Promise<void> {
    return (this.#done ??= this.#start());
  }

  #start(): Promise<void> {
    const source = this.#source;
    if (Symbol.asyncIterator in source) return this.#pullAsync(source);
    if (Symbol.iterator in source) return this.#pull(source);
    return this.#listen(source);
  }

  /** Finalises the source: also one that waits for a value that may never come, or was never run. */
  stop(): void {
    if (this.#stopped) return;
    this.#stopped = true;
    // A failing clean-up has nobody left to tell.
    new Promise((resolve) => resolve(this.#finalise())).catch(ignore);
  }

  async #pull(source: Iterable<T>): Promise<void> {
    this.#finalise = ignore;
    for (const value of source) {
      const sent = this.#send(value);
      if (sent !== READY) await sent;
      if (this.#stopped) return;
    }
  }

  async #pullAsync(source: AsyncIterable<T>): Promise<void> {
    const iterator = source[Symbol.asyncIterator]();
    this.#finalise = () => release(source, iterator);
    while (!this.#stopped) {
      const result = await iterator.next();
      if (result.done || this.#stopped) break;
      try {
        const sent = this.#send(result.value);
        if (sent !== READY) await sent;
      } catch (error) {
        this.stop();
        throw error;
      }
    }
  }

  #listen(source: Observable<T>): Promise<void> {
    return new Promise((resolve, reject) => {
      // Unlike a subscription, this can stop a source that is still emitting inside `subscribe`.
      const stopped = new Subject<void>();
      this.#finalise = () => stopped.next();
      const next = (value: T): void => {
        try {
          void this.#send(value);
        } catch (error) {
          reject(error);
          this.stop();
        }
      };
      source.pipe(takeUntil(stopped)).subscribe({ next, error: reject, complete: resolve });
    });
  }
}

/** Lets go of what a source holds open, such as a cursor, a file or another exchange. */
function release(source: Source<unknown>, iterator?: AsyncIterator<unknown>): unknown {
  // A Node stream's iterator would hold `return` back until a pending read completes.
  if (source instanceof Readable) source.destroy();
  if (Symbol.asyncIterator in source) return (iterator ?? source[Symbol.asyncIterator]()).return?.();
  return Symbol.iterator in source ? source[Symbol.iterator]().return?.() : undefined;
}
