import type { ServerResponse } from 'node:http';
import { malformed, show } from '../errors.js';
import { addHeaders, passableHeaders } from './answer-headers.js';
import type { Visit } from './listener.js';
import { PacedBody } from './paced-body.js';
import { writeHead } from './reply.js';

/** Whether a handler has said that its stream is one body of bytes. */
export function isFile(headers: Headers): boolean {
  return headers.has('content-type') || headers.has('content-disposition');
}

/** A streamed answer of bytes. Its headers are checked with the first of them, and leave then. */
export class ByteWriter {
  readonly #response: ServerResponse;
  readonly #body: PacedBody;
  readonly #headers: Headers;
  /** `NaN` if it is no number. */
  readonly #length: number | undefined;
  #size = 0;
  /** The piece that completes the declared length. Once a client has it, no failure can be shown. */
  #last: Uint8Array | undefined;

  constructor(visit: Visit, headers: Headers) {
    this.#response = visit.response;
    this.#body = new PacedBody(visit);
    this.#headers = headers;
    const length = headers.get('content-length');
    if (length !== null) this.#length = /^\d{1,15}$/.test(length) ? Number(length) : NaN;
  }

  /** Gives a promise while the client is behind. */
  write(bytes: Uint8Array): Promise<void> | undefined {
    if (bytes.length === 0) return;
    this.#size += bytes.length;
    if (!(this.#size <= (this.#length ?? Infinity))) throw this.#wrongLength();
    if (this.#size === this.#length) return void (this.#last = bytes);
    this.#start();
    this.#body.write(bytes);
    return this.#body.room;
  }

  end(): void {
    if (this.#size !== (this.#length ?? this.#size)) throw this.#wrongLength();
    this.#start();
    this.#response.end(this.#last);
  }

  #start(): void {
    const response = this.#response;
    if (response.headersSent) return;
    addHeaders(response, passableHeaders(this.#headers));
    response.setHeader('Content-Type', this.#headers.get('content-type') ?? 'application/octet-stream');
    if (this.#length !== undefined) response.setHeader('Content-Length', this.#length);
    writeHead(response, 200);
  }

  #wrongLength(): Error {
    const declared = show(this.#headers.get('content-length'));
    return malformed(`the handler has sent ${this.#size} bytes with a Content-Length of ${declared}`);
  }
}
