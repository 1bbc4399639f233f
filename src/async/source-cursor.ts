// Each kind of source that is pulled, behind one interface that can be closed while a read is pending.
import type { Readable } from 'node:stream';

export interface Cursor<T> {
  /** Whether `next` gives its result itself, rather than a promise. */
  readonly sync: boolean;
  next(): IteratorResult<T> | Promise<IteratorResult<T>>;
  /** Lets go of what the source holds open, such as a file or another exchange. May return a promise. */
  close(): unknown;
}

/** A stream of Node's, or of a package such as `readable-stream`, whose older versions have only this state to ask. */
type NodeStream = Readable & {
  readonly _readableState?: {
    readonly ended?: boolean;
    readonly length?: number;
    readonly emitClose?: boolean;
  };
};

/** Takes charge of a source, and returns the way to open it, at once or much later. */
export function adopt<T>(source: Iterable<T> | AsyncIterable<T>): () => Cursor<T> {
  // First, since not every browser makes these iterable.
  if (isWebStream<T>(source)) return () => webCursor(source);
  if (!(Symbol.asyncIterator in source)) return () => iteratorCursor(source[Symbol.iterator](), true);
  if (isNodeStream(source)) return adoptNodeStream(source);
  return () => iteratorCursor(source[Symbol.asyncIterator](), false);
}

function isNodeStream(source: object): source is NodeStream {
  const { on, pipe, destroy } = source as Partial<Readable>;
  return typeof on === 'function' && typeof pipe === 'function' && typeof destroy === 'function';
}

function isWebStream<T>(source: object): source is ReadableStream<T> {
  return typeof (source as Partial<ReadableStream>).getReader === 'function';
}

function iteratorCursor<T>(iterator: Iterator<T> | AsyncIterator<T>, sync: boolean): Cursor<T> {
  return { sync, next: () => iterator.next(), close: () => iterator.return?.() };
}

/** Its iterator would hold `return` back until a pending read completes; its reader does not. */
function webCursor<T>(stream: ReadableStream<T>): Cursor<T> {
  const reader = stream.getReader();
  const next = async (): Promise<IteratorResult<T>> => {
    const result = await reader.read();
    if (result.done) reader.releaseLock();
    return result as IteratorResult<T>;
  };
  return { sync: false, next, close: () => reader.cancel().finally(() => reader.releaseLock()) };
}

function adoptNodeStream<T>(stream: NodeStream): () => Cursor<T> {
  // Before its turn, and once it is closed, nothing else listens.
  let failure: { error: unknown } | undefined;
  stream.on('error', (error) => (failure ??= { error }));

  let iterator: AsyncIterator<T> | undefined;
  const next = async (): Promise<IteratorResult<T>> => {
    if (failure && !iterator) throw failure.error;
    const result = await (iterator ??= stream[Symbol.asyncIterator]() as AsyncIterator<T>).next();
    if (!result.done) return result;
    // The iterators of some packages take a stream that was destroyed for one that has ended.
    const state = stream._readableState;
    if (failure) throw failure.error;
    if (state?.ended === false || state?.length)
      throw new Error('the source stream was destroyed before its end');
    return result;
  };
  const close = (): unknown => {
    const willClose = !stream.destroyed && stream._readableState?.emitClose;
    const closed = willClose && new Promise((resolve) => stream.once('close', resolve));
    stream.destroy();
    return closed;
  };
  return () => ({ sync: false, next, close });
}
