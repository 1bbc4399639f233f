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
  const body = request.readableDidRead ? bodyFromParser(request) : await collect(request, limit, signal);
  if (body === undefined) throw bodyTooLarge(limit);
  return body;
}

export function bodyTooLarge(limit: number): StatusError {
  return new StatusError(413, `the body is larger than ${limit} bytes`);
}

/** The rest of a message, or `undefined` once it passes `limit`. Leaves the message open for an answer. */
export function collect(
  message: IncomingMessage,
  limit: number,
  signal: AbortSignal,
): Promise<Uint8Array | undefined> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const chunks: Buffer[] = [];
    let size = 0;
    const release = (): void => {
      message.off('data', onData).off('end', onEnd);
      signal.removeEventListener('abort', onAbort);
    };
    const onData = (chunk: Buffer): void => {
      size += chunk.length;
      if (size <= limit) return void chunks.push(chunk);
      release();
      resolve(undefined);
    };
    const onEnd = (): void => {
      release();
      resolve(Buffer.concat(chunks));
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
function bodyFromParser(request: IncomingMessage & { body?: unknown }): Uint8Array {
  if (request.body instanceof Uint8Array && !request.headers['content-encoding']) return request.body;
  throw new StatusError(500, 'other middleware has read the body: mount body parsers after this listener');
}
