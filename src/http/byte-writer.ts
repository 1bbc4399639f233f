import type { ServerResponse } from 'node:http';
import { malformed } from '../errors.js';
import { addHeaders, passableHeaders } from './answer-headers.js';
import type { Header } from './headers.js';
import type { Visit } from './listener.js';
import { PacedBody } from './paced-body.js';

/** Whether a handler has said that its stream is one body of bytes. */
export function isFile(headers: Headers): boolean {
  return headers.has('content-type') || headers.has('content-disposition');
}

/** A streamed answer of bytes. The status line leaves with the first of them. */
export class ByteWriter {
  readonly #response: ServerResponse;
  readonly #body: PacedBody;
  readonly #headers: Header[];
  readonly #length: number | undefined;
  #size = 0;
  /** The piece that completes the declared length. Once a client has it, no failure can be shown. */
  #last: Uint8Array | undefined;

  constructor(visit: Visit, headers: Headers) {
    this.#response = visit.response;
    this.#body = new PacedBody(visit);
    this.#headers = passableHeaders(headers);
    const length = headers.get('content-length');
    if (length !== null && !/^\d{1,15}$/.test(length))
      throw malformed("the handler's Content-Length is no number");
    this.#length = length === null ? undefined : Number(length);
  }

  /** Gives a promise while the client is behind. */
  write(bytes: Uint8Array): Promise<void> | undefined {
    if (bytes.length === 0) return;
    this.#size += bytes.length;
    if (this.#size > (this.#length ?? Infinity)) throw this.#wrongLength('more');
    if (this.#size === this.#length) return void (this.#last = bytes);
    this.#start();
    this.#body.write(bytes);
    return this.#body.room;
  }

  end(): void {
    if (this.#size < (this.#length ?? 0)) throw this.#wrongLength('less');
    this.#start();
    this.#response.end(this.#last);
  }

  #start(): void {
    const response = this.#response;
    if (response.headersSent) return;
    response.removeHeader('Content-Type');
    addHeaders(response, this.#headers);
    if (!response.hasHeader('Content-Type')) response.setHeader('Content-Type', 'application/octet-stream');
    if (this.#length !== undefined) response.setHeader('Content-Length', this.#length);
    response.writeHead(200);
  }

  #wrongLength(how: 'more' | 'less'): Error {
    return malformed(`the handler sent ${how} than its Content-Length of ${this.#length} bytes`);
  }
}
