import { Buffer } from 'node:buffer';
import { StatusError } from '../../errors.js';

/** How long a refused body may go on coming. Closing at once would reset the connection, and lose the answer. */
export const LINGER_MS = 5000;

export type LimitOption = 'maxBodyBytes' | 'maxUploadBytes';

export function bodyTooLarge(limit: number, option: LimitOption = 'maxBodyBytes'): StatusError {
  return new StatusError(
    413,
    `the body is larger than ${limit} bytes; the option ${option} raises that limit`,
  );
}

export function bodyBrokeOff(): StatusError {
  return new StatusError(400, 'the body broke off');
}

export function bodyWasRead(): StatusError {
  return new StatusError(500, 'other middleware has read the body: mount body parsers after this listener');
}

/** Throws a 413 for a `Content-Length` over `limit`. */
export function checkLength(declared: string | undefined, limit: number, option?: LimitOption): void {
  if (Number(declared) > limit) throw bodyTooLarge(limit, option);
}

/** One buffer: a list of the chunks would cost a hundred times their size if they came byte by byte. */
export class BodyBuffer {
  readonly #limit: number;
  #bytes = Buffer.alloc(0);
  #size = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  get bytes(): Uint8Array {
    return this.#bytes.subarray(0, this.#size);
  }

  /** False if the chunk would pass the limit. */
  add(chunk: Uint8Array): boolean {
    const needed = this.#size + chunk.length;
    if (needed > this.#limit) return false;
    if (needed > this.#bytes.length)
      this.#bytes = Buffer.concat([this.#bytes], Math.min(Math.max(needed, 2 * this.#size), this.#limit));
    this.#bytes.set(chunk, this.#size);
    this.#size = needed;
    return true;
  }
}

/** Throws a 413 once the chunks pass `limit`. */
export async function gather(chunks: AsyncIterable<Uint8Array>, limit: number): Promise<Uint8Array> {
  const body = new BodyBuffer(limit);
  for await (const chunk of chunks) if (!body.add(chunk)) throw bodyTooLarge(limit);
  return body.bytes;
}
