import { Buffer } from 'node:buffer';
import type { IncomingMessage } from 'node:http';
import { StatusError } from '../errors.js';

/** Reads a request's body, and refuses one over `limit` with a 413 as soon as that is known. */
export async function readBody(
  request: IncomingMessage,
  limit: number,
  signal: AbortSignal,
): Promise<Uint8Array> {
  if (Number(request.headers['content-length']) > limit) throw bodyTooLarge(limit);
  const body = wasRead(request) ? bodyFromParser(request) : await collect(request, limit, signal);
  if (body === undefined) throw bodyTooLarge(limit);
  return body;
}

export function bodyTooLarge(limit: number): StatusError {
  return new StatusError(413, `the body is larger than ${limit} bytes`);
}

/** On HTTP/2, a body that the client has reset ends like a whole one. */
export function bodyBrokeOff(): StatusError {
  return new StatusError(400, 'the body broke off');
}

export function wasRead(request: IncomingMessage): boolean {
  return request.readableDidRead || request.readableEncoding !== null;
}

/** The rest of a message, or `undefined` once it passes `limit`. Leaves the message open for an answer. */
export function collect(
  message: IncomingMessage,
  limit: number,
  signal: AbortSignal,
): Promise<Uint8Array | undefined> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    // One buffer: a list of the chunks would cost a hundred times their size if they came byte by byte.
    let bytes = Buffer.alloc(0);
    let size = 0;
    const release = (): void => {
      message.off('data', onData).off('end', onEnd);
      signal.removeEventListener('abort', onAbort);
    };
    const onData = (chunk: Buffer): void => {
      const needed = size + chunk.length;
      if (needed > limit) {
        release();
        return resolve(undefined);
      }
      if (needed > bytes.length) bytes = Buffer.concat([bytes], Math.min(Math.max(needed, 2 * size), limit));
      size += chunk.copy(bytes, size);
    };
    const onEnd = (): void => {
      if (message.aborted) return onError(bodyBrokeOff());
      release();
      resolve(bytes.subarray(0, size));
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

/** A parsed body is not written out again: that would round its large integers without a word. */
export function bodyFromParser(request: IncomingMessage & { body?: unknown }): Uint8Array {
  if (request.body instanceof Uint8Array && !request.headers['content-encoding']) return request.body;
  throw new StatusError(500, 'other middleware has read the body: mount body parsers after this listener');
}
