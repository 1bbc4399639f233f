import { isObservable, Subject, takeUntil, type Observable } from 'rxjs';
import { invalid, show } from '../errors.js';
import { deferred, READY } from './promises.js';
import { adopt, type Cursor } from './source-cursor.js';
import { settledBy } from './timer.js';

/** Where values come from. Iterables are pulled as the reader keeps up; an observable cannot be paused. */
export type Source<T> = Iterable<T> | AsyncIterable<T> | Observable<T>;

/** An async context, such as Node's `AsyncResource`. */
export interface Scope {
  runInAsyncScope<T>(step: () => T): T;
}

const ANY_SCOPE: Scope = { runInAsyncScope: (step) => step() };

/** How long a source gets to finish. A generator that awaits something that never comes cannot be closed. */
const FINALISE_MS = 3000;

export function checkSource(source: unknown, what = 'a source must be'): void {
  if (isObservable(source)) return;
  // Bytes are iterable too, but whoever passes them means one element.
  const isCollection = typeof source === 'object' && source !== null && !ArrayBuffer.isView(source);
  if (isCollection && isPulled(source)) return;
  throw invalid(`${what} an iterable, an async iterable or an observable, not ${show(source)}`);
}

export function isPulled<T>(source: object): source is Iterable<T> | AsyncIterable<T> {
  return Symbol.asyncIterator in source || Symbol.iterator in source || 'getReader' in source;
}

/** Finalises a source that will never be read. Returns a promise if that takes time. */
export function discardSource(source: Source<unknown>): Promise<void> | undefined {
  return isPulled(source) ? finalise(ANY_SCOPE, () => adopt(source)().close()) : undefined;
}

/** Neither throws nor rejects: a failing clean-up has nobody left to tell. */
function finalise(scope: Scope, close: () => unknown): Promise<void> | undefined {
  try {
    const closed = scope.runInAsyncScope(close) as Partial<PromiseLike<unknown>> | undefined;
    return closed?.then && settledBy(performance.now() + FINALISE_MS, Promise.resolve(closed));
  } catch {
    return undefined;
  }
}

/** Feeds one source to `send`. */
export class SourcePump<T> {
  readonly #source: Source<T>;
  readonly #send: (value: T) => Promise<void>;
  readonly #scope: Scope;
  /** Absent for an observable. */
  readonly #open: (() => Cursor<T>) | undefined;
  readonly #done = deferred();
  #state: 'new' | 'running' | 'over' = 'new';
  #cursor: Cursor<T> | undefined;
  #unsubscribe: Subject<void> | undefined;
  #finalised = READY;

  /**
   * @param send Returns what to wait for before the next value, which is `pace()` if nothing else.
   * @param scope Where the source is read and finalised, if that is not the context of `run` and `stop`.
   */
  constructor(source: Source<T>, send: (value: T) => Promise<void>, scope = ANY_SCOPE) {
    this.#scope = scope;
    this.#source = source;
    this.#send = send;
    this.#open = isPulled<T>(source) ? adopt(source) : undefined;
  }

  /** Whether the source sends at its own pace. */
  get pushes(): boolean {
    return this.#open === undefined;
  }

  /**
   * Starts it, once. Resolves at the source's end or after `stop`, and rejects with what the source
   * or `send` threw. Either way the source has been finalised by then, as with `for await`.
   */
  run(): Promise<void> {
    if (this.#state === 'new') {
      this.#state = 'running';
      const open = this.#open;
      this.#scope.runInAsyncScope(() => (open ? void this.#pull(open) : this.#listen()));
    }
    return this.#done.promise;
  }

  /** Finalises the source, also one that is quiet or was never run. Resolves once it has, or is stuck. */
  stop(): Promise<void> {
    this.#cutShort(this.#done.resolve);
    return this.#finalised;
  }

  async #pull(open: () => Cursor<T>): Promise<void> {
    try {
      const cursor = (this.#cursor = open());
      while (this.#state === 'running') {
        const step = cursor.next();
        const result = (cursor.sync ? step : await step) as IteratorResult<T>;
        if (result.done || this.#state !== 'running') break;
        try {
          const sent = this.#send(result.value);
          if (sent !== READY) await sent;
        } catch (error) {
          this.#cutShort(() => this.#done.reject(error));
        }
      }
      this.#end(this.#done.resolve);
    } catch (error) {
      this.#end(() => this.#done.reject(error));
    }
  }

  #listen(): void {
    // Unlike a subscription, this can stop a source that is still emitting inside `subscribe`.
    this.#unsubscribe = new Subject();
    (this.#source as Observable<T>).pipe(takeUntil(this.#unsubscribe)).subscribe({
      next: (value) => {
        try {
          void this.#send(value);
        } catch (error) {
          this.#cutShort(() => this.#done.reject(error));
        }
      },
      error: (error) => this.#end(() => this.#done.reject(error)),
      complete: () => this.#end(this.#done.resolve),
    });
  }

  /** The source has ended by itself. */
  #end(settle: () => void): void {
    if (this.#state === 'over') return;
    this.#state = 'over';
    settle();
  }

  #cutShort(settle: () => void): void {
    if (this.#state === 'over') return;
    this.#state = 'over';
    this.#finalised = (finalise(this.#scope, () => this.#close()) ?? READY).then(() => settle());
  }

  #close(): unknown {
    if (this.#open === undefined) return this.#unsubscribe?.next();
    const cursor = this.#cursor;
    // A generator cannot be closed from within its own step, which may be what stopped it.
    return cursor?.sync ? READY.then(() => cursor.close()) : (cursor ?? this.#open()).close();
  }
}
