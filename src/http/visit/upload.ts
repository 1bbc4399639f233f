import { Alarm } from '../../async/alarm.js';
import { deferred, ignore } from '../../async/promises.js';
import { StatusError } from '../../errors.js';
import { bodyBrokeOff, bodyTooLarge, checkLength, type LimitOption } from './body.js';
import type { Visit } from './visit.js';

/** A request's body, read from the client only as fast as it is taken. It ends whole or throws a `StatusError`. */
export interface Upload extends AsyncIterableIterator<Uint8Array> {
  /** Resolves once the body has ended or is no longer wanted. Rejects if it fails, or the visit is aborted. */
  readonly over: Promise<void>;
  /** Whether it has been read to its end. */
  isWhole: boolean;
}

/** Throws a 413 if the declared length is over `limit`. */
export function openUpload(
  { request, response, signal }: Pick<Visit, 'request' | 'signal'> & Partial<Pick<Visit, 'response'>>,
  limit: number,
  stallTimeout: number,
  option: LimitOption = 'maxUploadBytes',
): Upload {
  checkLength(request.header('content-length'), limit, option);
  const source = request.openBody();
  const over = deferred();
  let wanted = true;
  /** Ends the wait for the next piece. */
  let waiting: { resolve(nothing: undefined): void; reject(error: unknown): void } = {
    resolve: ignore,
    reject: ignore,
  };
  const onAbort = (): void => waiting.reject(signal.reason);
  const stall = new Alarm(() => waiting.reject(new StatusError(408, 'the body stopped coming')));

  function nextPiece(): Promise<Uint8Array | undefined> {
    return new Promise<Uint8Array | undefined>((resolve, reject) => {
      signal.throwIfAborted();
      waiting = { resolve, reject };
      stall.set(performance.now() + stallTimeout);
      source.read().then(resolve, reject);
    }).finally(() => stall.clear());
  }

  async function* read(): AsyncGenerator<Uint8Array, void, undefined> {
    signal.addEventListener('abort', onAbort);
    try {
      for (let size = 0; wanted;) {
        const piece = await nextPiece();
        // Once the answer has ended, a server throws the rest away, which would look like the end.
        if (wanted && response?.isEnded) throw bodyBrokeOff();
        if (piece === undefined) break;
        if ((size += piece.length) > limit) throw bodyTooLarge(limit, option);
        yield piece;
      }
      upload.isWhole = wanted;
    } catch (error) {
      over.reject(error);
      throw error;
    } finally {
      signal.removeEventListener('abort', onAbort);
      source.discard();
      over.resolve();
    }
  }

  const pieces = read();
  const upload: Upload = {
    over: over.promise,
    isWhole: false,
    next: () => pieces.next(),
    // A generator alone would notice neither while it waits, nor before it has begun.
    return() {
      wanted = false;
      waiting.resolve(undefined);
      if (signal.aborted) over.reject(signal.reason);
      else over.resolve();
      return pieces.return(undefined);
    },
    [Symbol.asyncIterator]: () => upload,
  };
  return upload;
}
