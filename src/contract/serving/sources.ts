import { isObservable, Subject, takeUntil, type Observable } from 'rxjs';
import { ignore, READY } from '../../async/promises.js';
import { invalid, show } from '../../errors.js';
import { isPending } from '../schema.js';
import { after } from '../timing.js';

/** Returns `READY` or a promise to wait for. */
type Send = (value: unknown) => Promise<void>;

/** A generator that waits for something other than `ctx.signal` may never get to its `finally`. */
const RELEASE_WAIT_MS = 3000;

/** Sends all that a handler's source yields. If that fails or `signal` aborts, it rejects having released the source. */
export async function drainSource(source: unknown, send: Send, signal: AbortSignal): Promise<void> {
  const feed = feedOf(source);
  let onAbort = ignore;
  try {
    signal.throwIfAborted();
    await new Promise((resolve, reject) => {
      signal.addEventListener('abort', (onAbort = () => reject(signal.reason)));
      feed.run(send).then(resolve, reject);
    });
  } catch (error) {
    await new Promise<void>((resolve) => {
      const stopTimer = after(RELEASE_WAIT_MS, resolve);
      // A failing clean-up has nobody left to tell.
      void feed.release().catch(ignore).finally(stopTimer).then(resolve);
    });
    throw error;
  } finally {
    signal.removeEventListener('abort', onAbort);
  }
}

interface Feed {
  run(send: Send): Promise<void>;
  release(): Promise<void>;
}

function feedOf(source: unknown): Feed {
  // Bytes are iterable too, but nobody means them one by one.
  if (typeof source === 'object' && source !== null && !ArrayBuffer.isView(source)) {
    if ('getReader' in source) return webStreamFeed(source as ReadableStream);
    if ('pipe' in source && 'destroy' in source) return nodeStreamFeed(source as unknown as NodeStream);
    if (Symbol.asyncIterator in source)
      return pullFeed((source as AsyncIterable<unknown>)[Symbol.asyncIterator]());
    if (Symbol.iterator in source) return pullFeed((source as Iterable<unknown>)[Symbol.iterator]());
    if (isObservable(source)) return pushFeed(source);
  }
  throw invalid(
    `a stream's handler must return an iterable, an async iterable or an observable, not ${show(source)}`,
  );
}

function pullFeed(iterator: Iterator<unknown> | AsyncIterator<unknown>): Feed {
  let over = false;
  return {
    async run(send) {
      while (!over) {
        let result: IteratorResult<unknown>;
        try {
          const next = iterator.next();
          result = isPending(next) ? await next : next;
        } catch (error) {
          over = true;
          throw error;
        }
        over ||= result.done === true;
        const sent = over ? READY : send(result.value);
        if (sent !== READY) await sent;
      }
    },
    async release() {
      if (over) return;
      over = true;
      await iterator.return?.();
    },
  };
}

/** A stream's own iterator would hold `return` back until a pending read completes. */
function webStreamFeed(source: ReadableStream<unknown>): Feed {
  const reader = source.getReader();
  return pullFeed({
    next: () => reader.read() as Promise<IteratorResult<unknown>>,
    return: async () => ({ done: true, value: await reader.cancel() }),
  });
}

interface NodeStream extends AsyncIterable<unknown> {
  on(event: 'error' | 'end', listener: () => void): unknown;
  destroy(): unknown;
}

function nodeStreamFeed(source: NodeStream): Feed {
  let whole = false;
  source.on('error', ignore);
  source.on('end', () => (whole = true));
  const feed = pullFeed(source[Symbol.asyncIterator]());
  return {
    async run(send) {
      await feed.run(send);
      // Older streams end their iterator as if all were well when they are destroyed.
      if (!whole) throw new Error('the source stream was closed before its end');
    },
    release: () => (source.destroy(), feed.release()),
  };
}

/** An observable cannot be paused. The bus holds what it sends ahead, up to `maxBufferedBytes`. */
function pushFeed(source: Observable<unknown>): Feed {
  // Unlike a subscription, this can stop a source that is still emitting inside `subscribe`.
  const stopped = new Subject<void>();
  return {
    run: (send) =>
      new Promise((resolve, reject) => {
        let latest = READY;
        const fail = (error: unknown): void => (reject(error), stopped.next());
        const next = (value: unknown): void => {
          try {
            const sent = send(value);
            if (sent !== READY && sent !== latest) latest = (sent.catch(fail), sent);
          } catch (error) {
            fail(error);
          }
        };
        source.pipe(takeUntil(stopped)).subscribe({ next, error: reject, complete: () => resolve(latest) });
      }),
    release: () => Promise.resolve(stopped.next()),
  };
}
