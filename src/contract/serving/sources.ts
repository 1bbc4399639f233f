import { isObservable, Subject, takeUntil, type Observable } from 'rxjs';
import { ignore, READY } from '../../async/promises.js';
import { invalid, show } from '../../errors.js';
import { adopt, type Cursor } from '../../sections/source-cursor.js';
import { after } from '../timing.js';

/** Returns `READY` or a promise to wait for. */
type Send = (value: unknown) => Promise<void>;

/** A generator that waits for something other than `ctx.signal` may never get to its `finally`. */
const RELEASE_WAIT_MS = 3000;

/** Sends all that a handler's source yields. If that fails or `signal` aborts, it rejects having released the source. */
export async function drainSource(source: unknown, send: Send, signal: AbortSignal): Promise<undefined> {
  const feed = feedOf(source);
  let onAbort = ignore;
  try {
    signal.throwIfAborted();
    await new Promise((resolve, reject) => {
      signal.addEventListener('abort', (onAbort = () => reject(signal.reason as Error)));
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
    if (Symbol.asyncIterator in source || Symbol.iterator in source)
      return pullFeed(adopt(source as Iterable<unknown>)());
    if (isObservable(source)) return pushFeed(source);
  }
  throw invalid(
    `a stream's handler must return an iterable, an async iterable or an observable, not ${show(source)}`,
  );
}

function pullFeed(cursor: Cursor<unknown>): Feed {
  let over = false;
  return {
    async run(send) {
      while (!over) {
        let result: IteratorResult<unknown>;
        try {
          result = (cursor.sync ? cursor.next() : await cursor.next()) as IteratorResult<unknown>;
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
      await cursor.close();
    },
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
