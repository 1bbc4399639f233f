import { ignore } from '../../async/promises.js';
import { BusError, invalid, messageOf, show } from '../../errors.js';
import type { TransportCall } from '../calling/transport.js';
import { EVENT_STREAM, writeCursor } from './wire.js';

type Source = NonNullable<TransportCall['upload']>;

/** The gateway's time ends a little before ours, so that its reason for giving up can still arrive. */
const RETURN_TRIP_MS = 200;

/** @param base The URL of the contract's queue. */
export function urlOf(base: string, call: TransportCall, remainingMs: number): string {
  const { name, method, body, wsid, cursor, upload, retry, resumable, idleTimeout } = call;
  const parameters = {
    input: upload && body,
    wsid,
    cursor: cursor === undefined ? undefined : writeCursor(cursor),
    retry: resumable ? 'idempotent' : retry,
    timeout: Math.ceil(Math.max(remainingMs * 0.9, remainingMs - RETURN_TRIP_MS, 1)),
    idleTimeout: method.kind === 'stream' ? idleTimeout : undefined,
  };
  const query = new URLSearchParams();
  for (const [key, value] of Object.entries(parameters))
    if (value !== undefined && value !== Infinity) query.set(key, String(value));
  return `${base}/${encodeURIComponent(name)}?${query.toString()}`;
}

/** @param fail Hears why the upload's source has failed, which `fetch` would not pass on. */
export async function initOf(
  call: TransportCall,
  signal: AbortSignal,
  fail: (error: BusError) => void,
): Promise<RequestInit> {
  const { method, upload, body } = call;
  const headers = {
    'content-type': upload ? 'application/octet-stream' : 'application/json',
    ...call.headers,
    accept: method.kind === 'stream' ? EVENT_STREAM : 'application/json',
  };
  if (!upload) return { method: 'POST', headers, body, signal };
  const stream = toStream(upload, signal, fail);
  // Most browsers cannot stream a request, and none over HTTP/1.1. They keep a large blob on disk.
  if ('location' in globalThis)
    return { method: 'POST', headers, body: await new Response(stream).blob(), signal };
  // To be able to follow a redirect, `fetch` would keep a copy of all that it has sent.
  return { method: 'POST', headers, body: stream, signal, duplex: 'half', redirect: 'error', window: null };
}

/** The source is released when `signal` aborts, which it does at the end of every request. */
function toStream(
  source: Source,
  signal: AbortSignal,
  fail: (error: BusError) => void,
): ReadableStream<Uint8Array> {
  const iterator = iteratorOf(source);
  return new ReadableStream<Uint8Array>({
    start(controller) {
      signal.addEventListener('abort', () => {
        controller.error(signal.reason);
        new Promise((resolve) => resolve(iterator.return?.())).catch(ignore);
      });
    },
    async pull(controller) {
      try {
        const next = await iterator.next();
        if (next.done) controller.close();
        else controller.enqueue(copyOf(next.value));
      } catch (cause) {
        const failure = new BusError('CANCELLED', `the source of the upload failed: ${messageOf(cause)}`, {
          cause,
        });
        fail(cause instanceof BusError && cause.code === 'INVALID_ARGUMENT' ? cause : failure);
      }
    },
  });
}

function iteratorOf(source: Source): Iterator<unknown> | AsyncIterator<unknown> {
  if (ArrayBuffer.isView(source)) return [source].values();
  if (typeof source === 'object' && source !== null) {
    if ('getReader' in source) {
      const reader = source.getReader();
      return {
        next: () => reader.read() as Promise<IteratorResult<unknown>>,
        return: async () => ({ done: true, value: await reader.cancel() }),
      };
    }
    if (Symbol.asyncIterator in source) return nodeAware(source);
    if (Symbol.iterator in source) return source[Symbol.iterator]();
  }
  throw invalid(`upload must be an iterable, an async iterable or a stream of bytes, not ${show(source)}`);
}

/** The iterator of a Node stream holds `return` back while the stream is quiet. */
function nodeAware(source: AsyncIterable<unknown> & { destroy?: () => void }): AsyncIterator<unknown> {
  const iterator = source[Symbol.asyncIterator]();
  return {
    next: () => iterator.next(),
    return: async () => (source.destroy?.(), (await iterator.return?.()) ?? { done: true, value: undefined }),
  };
}

/** A source may fill the same buffer again. */
function copyOf(chunk: unknown): Uint8Array {
  if (typeof chunk === 'string') return new TextEncoder().encode(chunk);
  if (ArrayBuffer.isView(chunk))
    return new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.byteLength).slice();
  throw invalid(`an upload must yield bytes or strings, not ${show(chunk)}`);
}
