import { Buffer } from 'node:buffer';
import { ignore } from '../async/promises.js';
import { BusError } from '../errors.js';
import type { Invocation } from './command.js';
import { readChunks, sizeOfInput } from './input.js';

/** The largest body that a service takes by default. */
const MAX_BODY_BYTES = 64 << 20;
const WHY_UPLOAD = 'the file exceeds 64 MiB, so it goes as an upload';

/** All of a file if it can be a body, else an upload of it. The first read is done here, to find a bad path. */
export async function openBodyFile(
  path: string,
  stdin: Invocation['stdin'],
  asked: boolean,
): Promise<Uint8Array | FileUpload> {
  const size = await sizeOfInput(path, stdin);
  const limit = asked || (size ?? 0) > MAX_BODY_BYTES ? 0 : MAX_BODY_BYTES;
  const rest = readChunks(path, '--body-file', stdin);
  const head: Buffer[] = [];
  for (let read = 0; read <= limit;) {
    const { done, value } = await rest.next();
    if (done && !asked) return Buffer.concat(head);
    if (done) break;
    head.push(value);
    read += value.length;
  }
  return new FileUpload(head, rest, size, asked);
}

/** Reads a file as fast as the handler takes it, and knows how far that went. */
export class FileUpload {
  /** Unknown for a pipe. */
  readonly size: number | undefined;
  taken = 0;
  readonly #head: Buffer[];
  readonly #rest: AsyncGenerator<Buffer, void>;
  /** Whether the user asked for an upload, rather than gave a file that is too large for a body. */
  readonly #asked: boolean;
  #ended = false;

  constructor(head: Buffer[], rest: AsyncGenerator<Buffer, void>, size: number | undefined, asked: boolean) {
    this.#head = head;
    this.#rest = rest;
    this.size = size;
    this.#asked = asked;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer, void> {
    for (let chunk; (chunk = this.#head.shift() ?? (await this.#rest.next()).value);) {
      this.taken += chunk.length;
      yield chunk;
    }
    this.#ended = true;
  }

  /** Says why there was an upload, for a failure that a body would not have met. */
  explain(error: BusError): BusError {
    if (this.#asked || error.code !== 'NO_RESPONDERS') return error;
    return new BusError('TOO_LARGE', `${WHY_UPLOAD}, but ${error.message}`, { cause: error });
  }

  /** After a call that succeeded: a remark if not all was sent. Throws if the handler will have read an empty body. */
  shortfall(): string | undefined {
    if (this.#ended) return undefined;
    if (this.taken > 0 || this.#asked) return 'the handler did not read the upload to its end';
    throw new BusError('TOO_LARGE', `${WHY_UPLOAD}, but the handler answered without reading request.upload`);
  }

  /** Does not wait: a read of standard input may never end. */
  close(): void {
    this.#rest.return().catch(ignore);
  }
}
