// Reads an `IncomingMessage`, which is a server's request or a client's response.
import type { IncomingMessage } from 'node:http';
import { bodyBrokeOff, BodyBuffer } from '../visit/body.js';
import { canonicalName, namedByConnection, type Header } from '../visit/headers.js';

/** The rest of a message, or `undefined` once it passes `limit`. Leaves the message open for an answer. */
export function collect(
  message: IncomingMessage,
  limit: number,
  signal: AbortSignal,
): Promise<Uint8Array | undefined> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const body = new BodyBuffer(limit);
    const release = (): void => {
      message.off('data', onData).off('end', onEnd);
      signal.removeEventListener('abort', onAbort);
    };
    const onData = (chunk: Uint8Array): void => {
      if (body.add(chunk)) return;
      release();
      resolve(undefined);
    };
    const onEnd = (): void => {
      // On HTTP/2, a body that the client has reset ends like a whole one.
      if (message.aborted) return onError(bodyBrokeOff());
      release();
      resolve(body.bytes);
    };
    const onError = (error: unknown): void => {
      release();
      reject(error);
    };
    const onAbort = (): void => onError(signal.reason);
    if (message.readableEnded) return onEnd();
    signal.addEventListener('abort', onAbort);
    message.on('data', onData).on('end', onEnd).on('error', onError).resume();
  });
}

/** `message.headers`, which middleware may have changed, with the repeats that Node joined apart again. */
export function headersOf(message: IncomingMessage): Header[] {
  const sent = sentValues(message);
  // HTTP/2 has `:authority` for `Host`, and its other pseudo-headers are no headers.
  const headers = { host: message.headers[':authority'], ...message.headers };
  return Object.entries(headers).flatMap(([name, value = []]) => {
    if (name.startsWith(':')) return [];
    const distinct = sent.get(name);
    const values = distinct && distinct.join(', ') === value ? distinct : [value].flat();
    return values.map((each): Header => [canonicalName(name), String(each)]);
  });
}

/** Deletes the headers that the client has sent and named in `Connection`. What middleware has set stays. */
export function deleteConnectionOptions(request: IncomingMessage): void {
  if (request.headers.connection === undefined) return;
  const headers = headersOf(request);
  const [sent, held] = [sentValues(request), byName(headers)];
  for (const name of new Set(namedByConnection(headers))) {
    const own = new Set(sent.get(name));
    if (held.get(name)?.every((value) => own.has(value))) delete request.headers[name];
  }
}

function byName(headers: readonly Header[]): Map<string, string[]> {
  const values = new Map<string, string[]>();
  for (const [name, value] of headers) {
    const lower = name.toLowerCase();
    if (!values.get(lower)?.push(value)) values.set(lower, [value]);
  }
  return values;
}

function sentValues({ rawHeaders }: IncomingMessage): Map<string, string[]> {
  return byName(
    rawHeaders.flatMap((name, at) => (at % 2 === 0 ? [[name, rawHeaders[at + 1] ?? ''] as const] : [])),
  );
}
