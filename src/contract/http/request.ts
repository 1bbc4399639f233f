import { bytesOfChunk, sourceFailure } from '../../async/upload-source.js';
import type { BusError } from '../../errors.js';
import type { PreparedCall } from '../calling/prepared-call.js';
import type { AttemptTerms } from '../calling/transport.js';
import { EVENT_STREAM, cursorInUrl } from './wire.js';

/** The gateway's time ends a little before ours, so that its reason for giving up can still arrive. */
const RETURN_TRIP_MS = 200;

/** How much the buffers of a socket may hold. `fetch` asks for no more while that drains. */
const SOCKET_BYTES = 4 << 20;
const LONG_INPUT_LENGTH = 64 << 10;

export interface UploadListener {
  /** @param unsentBytes What `fetch` has been given, and will send without a sign. */
  moved(unsentBytes: number): void;
  /** `fetch` would not pass on why the source has failed. */
  failed(error: BusError): void;
}

/** @param base The URL of the contract's queue. */
export function urlOf(base: string, call: PreparedCall, terms: AttemptTerms): string {
  const { name, method, body, wsid, upload, retry, timesAreDefault, options } = call;
  const { number, cursor, delivered, timeout } = terms;
  const parameters = {
    input: upload && body,
    wsid,
    cursor: cursor === undefined ? undefined : cursorInUrl(cursor),
    delivered: delivered || undefined,
    retry,
    timeout:
      timesAreDefault && (upload || timeout === Infinity || (body?.length ?? 0) > LONG_INPUT_LENGTH)
        ? undefined
        : Math.ceil(Math.max(timeout * 0.9, timeout - RETURN_TRIP_MS, 1)),
    idleTimeout: method.kind === 'stream' ? options.idleTimeout : undefined,
    attempt: number,
  };
  const query = new URLSearchParams();
  for (const [key, value] of Object.entries(parameters))
    if (value !== undefined) query.set(key, String(value));
  return `${base}/${encodeURIComponent(name)}?${query.toString()}`;
}

export async function initOf(
  { method, body, blob }: PreparedCall,
  { upload, headers: given }: AttemptTerms,
  signal: AbortSignal,
  listener: UploadListener,
): Promise<RequestInit> {
  const headers = {
    'content-type': upload ? 'application/octet-stream' : 'application/json',
    ...given,
    accept: method.kind === 'stream' ? EVENT_STREAM : 'application/json',
  };
  if (!upload) {
    if (body !== undefined && body.length > LONG_INPUT_LENGTH) listener.moved(body.length);
    return { method: 'POST', headers, body, signal };
  }
  // Most browsers cannot stream a request, and none over HTTP/1.1. They keep a large blob on disk.
  if ('location' in globalThis && !('Deno' in globalThis)) {
    const whole = blob ?? (await new Response(toStream(upload, signal, listener)).blob());
    listener.moved(whole.size);
    return { method: 'POST', headers, body: whole, signal };
  }
  // To be able to follow a redirect, `fetch` would keep a copy of all that it has sent.
  const stream = toStream(upload, signal, listener);
  return { method: 'POST', headers, body: stream, signal, duplex: 'half', redirect: 'error', window: null };
}

function toStream(
  chunks: AsyncIterator<unknown>,
  signal: AbortSignal,
  listener: UploadListener,
): ReadableStream<Uint8Array> {
  let sentBytes = 0;
  return new ReadableStream<Uint8Array>({
    start: (controller) => signal.addEventListener('abort', () => controller.error(signal.reason)),
    async pull(controller) {
      try {
        listener.moved(0);
        const next = await chunks.next();
        // A copy, since a source may fill the same buffer again.
        const bytes = next.done ? undefined : bytesOfChunk(next.value).slice();
        listener.moved(Math.min((sentBytes += bytes?.length ?? 0), SOCKET_BYTES));
        if (bytes) controller.enqueue(bytes);
        else controller.close();
      } catch (cause) {
        listener.failed(sourceFailure(cause));
      }
    },
  });
}
