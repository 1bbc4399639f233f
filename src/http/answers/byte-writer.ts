import { malformed, show } from '../../errors.js';
import { addHeaders, passableHeaders } from './answer-headers.js';
import type { WebResponse } from '../visit/visit.js';

/** Whether a handler has said that its stream is one body of bytes. */
export function isFile(headers: Headers): boolean {
  return headers.has('content-type') || headers.has('content-disposition');
}

/** A client takes a 200 for the whole file, whatever its `Content-Range` says. */
function statusOf(headers: Headers): number {
  const range = headers.get('content-range');
  if (range === null) return 200;
  if (/^bytes \d+-\d+\/(\d+|\*)$/i.test(range)) return 206;
  if (/^bytes \*\/\d+$/i.test(range)) return 416;
  throw malformed(`the handler's Content-Range ${show(range)} is not like "bytes 0-99/1000"`);
}

/** A streamed answer of bytes. Its headers are checked with the first of them, and leave then. */
export class ByteWriter {
  readonly #response: WebResponse;
  readonly #headers: Headers;
  /** `NaN` if it is no number. */
  readonly #length: number | undefined;
  #isStarted = false;
  #size = 0;
  /** The piece that completes the declared length. Once a client has it, no failure can be shown. */
  #last: Uint8Array | undefined;

  constructor(response: WebResponse, headers: Headers) {
    this.#response = response;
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
    return this.#response.write(bytes);
  }

  end(): void {
    if (this.#size !== (this.#length ?? this.#size)) throw this.#wrongLength();
    this.#start();
    this.#response.end(this.#last);
  }

  /** The answer to a HEAD. */
  sendHeadersOnly(): void {
    if (Number.isNaN(this.#length)) throw this.#wrongLength();
    this.#response.send(this.#setHeaders(), undefined);
  }

  #start(): void {
    if (this.#isStarted) return;
    const status = this.#setHeaders();
    this.#isStarted = true;
    this.#response.start(status, 'file');
  }

  /** Gives the status that goes with them. */
  #setHeaders(): number {
    const response = this.#response;
    const status = statusOf(this.#headers);
    addHeaders(response, passableHeaders(this.#headers));
    response.setHeader('Content-Type', this.#headers.get('content-type') ?? 'application/octet-stream');
    if (this.#length !== undefined) response.setHeader('Content-Length', String(this.#length));
    // nginx would otherwise hold the bytes back until its buffer is full.
    if (!response.hasHeader('X-Accel-Buffering')) response.setHeader('X-Accel-Buffering', 'no');
    return status;
  }

  #wrongLength(): Error {
    const declared = show(this.#headers.get('content-length'));
    return malformed(`the handler has sent ${this.#size} bytes with a Content-Length of ${declared}`);
  }
}
