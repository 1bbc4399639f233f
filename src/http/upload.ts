import type { Buffer } from 'node:buffer';
import { Alarm } from '../async/alarm.js';
import { deferred } from '../async/promises.js';
import { StatusError } from '../errors.js';
import { bodyBrokeOff, bodyFromParser, bodyTooLarge, wasRead } from './body.js';
import type { Visit } from './listener.js';
import { askForBody } from './versions.js';

/** A request's body, read from the client only as fast as it is taken. It ends whole or throws a `StatusError`. */
export interface Upload extends AsyncIterableIterator<Uint8Array> {
  /** Resolves once the body has ended or is no longer wanted. Rejects if it fails, or the visit is aborted. */
  readonly over: Promise<void>;
}

const EVENTS = ['readable', 'end', 'close', 'error'];

/** Throws a 413 if the declared length is over `limit`. */
export function openUpload(visit: Visit, limit: number, stallTimeout: number): Upload {
  const { request, response, signal } = visit;
  const parsed = wasRead(request) ? bodyFromParser(request) : undefined;
  if ((parsed?.length ?? Number(request.headers['content-length'])) > limit) throw bodyTooLarge(limit);
  const over = deferred();
  let wanted = true;
  let change = deferred();
  const wake = (): void => change.resolve();
  const stall = new Alarm(() => change.reject(new StatusError(408, 'the body stopped coming')));

  async function* read(): AsyncGenerator<Uint8Array, void, undefined> {
    for (const event of EVENTS) request.on(event, wake);
    signal.addEventListener('abort', wake);
    try {
      if (parsed) return yield parsed;
      askForBody(response);
      for (let size = 0; wanted && !request.readableEnded && !request.aborted;) {
        signal.throwIfAborted();
        const chunk = request.read() as Buffer | null;
        if (chunk && (size += chunk.length) > limit) throw bodyTooLarge(limit);
        if (chunk) yield chunk;
        else {
          stall.set(performance.now() + stallTimeout);
          await (change = deferred()).promise;
          stall.clear();
        }
      }
      if (request.aborted) throw bodyBrokeOff();
    } catch (error) {
      over.reject(error);
      throw error;
    } finally {
      for (const event of EVENTS) request.off(event, wake);
      signal.removeEventListener('abort', wake);
      // Most clients read no answer until they have sent everything.
      request.resume();
      over.resolve();
    }
  }

  const chunks = read();
  const upload: Upload = {
    over: over.promise,
    next: () => chunks.next(),
    // A generator alone would notice neither while it waits, nor before it has begun.
    return() {
      wanted = false;
      wake();
      if (signal.aborted) over.reject(signal.reason);
      else over.resolve();
      return chunks.return(undefined);
    },
    [Symbol.asyncIterator]: () => upload,
  };
  return upload;
}
