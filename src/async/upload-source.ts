// What a caller gives as `upload`, for the bus and for both clients of a contract.
import { BusError, invalid, messageOf, show } from '../errors.js';
import { ignore } from './promises.js';
import { adopt, type Cursor } from './source-cursor.js';
import { discardSource, isPulled } from './source-pump.js';

export type Chunks = Iterable<unknown> | AsyncIterable<unknown>;

/** A chunk up to this size is sent in one step, so its owner has no chance to change it meanwhile. */
export const MAX_CHUNK_BYTES = 256 * 1024;

/** Iterators and streams that a call has been given. To a second call they would seem empty. */
const taken = new WeakSet<object>();

/** Bytes that are there already are copied, since their owner may reuse them. Throws `INVALID_ARGUMENT`. */
export function captureUpload(source: unknown): Chunks {
  if (isBytes(source)) return piecesOf(source);
  if (Array.isArray(source) || source instanceof Set) {
    // A chunk that stands there many times is copied once.
    const copies = new Map(
      [...new Set<unknown>(source)].map((chunk) => [chunk, isBytes(chunk) ? piecesOf(chunk) : [chunk]]),
    );
    return [...(source as unknown[])].flatMap((chunk) => copies.get(chunk));
  }
  if (isBlob(source)) return { [Symbol.asyncIterator]: () => iteratorOf(adopt(source.stream())()) };
  if (typeof source !== 'object' || source === null || !isPulled(source))
    throw invalid(`upload must be an iterable, an async iterable or a stream of bytes, not ${show(source)}`);
  if (taken.has(source))
    throw new BusError('ALREADY_CONSUMED', 'an earlier call has used up this upload; open it again');
  takeOnce(source);
  return source;
}

/** Releases an upload whose call was refused before it began. */
export function discardUpload(source: unknown): void {
  if (typeof source !== 'object' || source === null || !isPulled(source) || taken.has(source)) return;
  takeOnce(source);
  void discardSource(source);
}

/** Whether each reading gets all of it. */
export function isRepeatable(source: unknown): boolean {
  return isBytes(source) || Array.isArray(source) || source instanceof Set || isBlob(source);
}

export function isBlob(source: unknown): source is Blob {
  const { stream, size } = (source ?? {}) as Partial<Blob>;
  return typeof stream === 'function' && typeof size === 'number';
}

/** Throws `INVALID_ARGUMENT`. */
export function bytesOfChunk(chunk: unknown): Uint8Array {
  if (typeof chunk === 'string') return new TextEncoder().encode(chunk);
  if (ArrayBuffer.isView(chunk)) return new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.byteLength);
  if (isBytes(chunk)) return new Uint8Array(chunk as ArrayBuffer);
  throw invalid(`an upload must yield bytes or strings, not ${show(chunk)}`);
}

/** What a call fails with when its upload's source has thrown. */
export function sourceFailure(cause: unknown): BusError {
  if (cause instanceof BusError && cause.code === 'INVALID_ARGUMENT') return cause;
  return new BusError('CANCELLED', `the source of the upload failed: ${messageOf(cause)}`, { cause });
}

function takeOnce(source: object): void {
  if ('next' in source || 'pipe' in source || 'getReader' in source) taken.add(source);
}

/** From any realm. */
function isBytes(value: unknown): boolean {
  return ArrayBuffer.isView(value) || /ArrayBuffer\]$/.test(Object.prototype.toString.call(value));
}

function piecesOf(bytes: unknown): Uint8Array[] {
  const copy = bytesOfChunk(bytes).slice();
  return Array.from({ length: Math.ceil(copy.length / MAX_CHUNK_BYTES) }, (_, index) =>
    copy.subarray(index * MAX_CHUNK_BYTES, (index + 1) * MAX_CHUNK_BYTES),
  );
}

function iteratorOf(cursor: Cursor<unknown>): AsyncIterator<unknown> {
  return {
    next: async () => cursor.next(),
    return: async () => ({ done: true, value: await cursor.close() }),
  };
}

/**
 * Keeps an upload through the attempts of a call. Each attempt borrows it. The source is released
 * once, when both the call and its borrowers have let go, since an upload may go on after its answer.
 */
export class HeldUpload {
  /** Whether a source that can be read only once has been read from. */
  usedUp = false;
  /** Whether each borrower gets all of it. */
  readonly repeatable: boolean;
  readonly #open: () => Cursor<unknown>;
  #holders = 1;

  /** From now on the source's errors are kept for its reader. */
  constructor(chunks: Chunks, repeatable: boolean) {
    this.#open = adopt(chunks);
    this.repeatable = repeatable;
  }

  /** The borrower reads it to its end, or calls `return`. */
  lend(): AsyncIterableIterator<unknown> {
    this.#holders++;
    let cursor: Cursor<unknown> | undefined;
    let over = false;
    const loan: AsyncIterableIterator<unknown> = {
      next: async () => {
        if (over) return { done: true, value: undefined };
        this.usedUp = !this.repeatable;
        try {
          const result = await (cursor ??= this.#open()).next();
          over ||= result.done === true;
          return result;
        } catch (error) {
          over = true;
          throw error;
        }
      },
      return: async () => {
        const wasOver = over;
        over = true;
        if (!wasOver && cursor) await cursor.close();
        else if (!wasOver) this.letGo();
        return { done: true, value: undefined };
      },
      [Symbol.asyncIterator]: () => loan,
    };
    return loan;
  }

  /** A borrower that has begun to read never calls this: it ends the source itself. */
  letGo(): void {
    if (--this.#holders === 0) new Promise((resolve) => resolve(this.#open().close())).catch(ignore);
  }
}
