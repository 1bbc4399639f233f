import { READY } from '../../async/promises.js';
import { clientLeft } from '../visit/reception.js';
import type { WebResponse } from '../visit/visit.js';
import { PacedStream } from './paced-stream.js';

export class FetchResponse implements WebResponse {
  readonly headers: Headers = new Headers();
  isStarted = false;
  isEnded = false;
  readonly #abort: AbortController;
  readonly #stallTimeout: number;
  readonly #deliver: (response: Response) => void;
  #status = 500;
  #stream: PacedStream | undefined;

  /** @param deliver Gets the `Response` with its first bytes. */
  constructor(abort: AbortController, stallTimeout: number, deliver: (response: Response) => void) {
    this.#abort = abort;
    this.#stallTimeout = stallTimeout;
    this.#deliver = deliver;
  }

  get isBehind(): boolean {
    return this.#stream?.isBehind ?? false;
  }

  /** Resolves when the server has taken all that was written, or never will. */
  get taken(): Promise<void> {
    return this.#stream?.over.promise ?? READY;
  }

  hasHeader(name: string): boolean {
    return this.headers.has(name);
  }

  setHeader(name: string, value: string): void {
    this.headers.set(name, value);
  }

  appendHeader(name: string, value: string): void {
    this.headers.append(name, value);
  }

  send(status: number, body: Uint8Array | undefined): void {
    if (body) this.headers.set('Content-Length', String(body.length));
    this.isStarted = this.isEnded = true;
    this.#deliver(new Response(body?.length ? body : null, { status, headers: this.headers }));
  }

  start(status: number): void {
    this.isStarted = true;
    this.#status = status;
  }

  write(bytes: Uint8Array): Promise<void> | undefined {
    return this.#open().write(bytes);
  }

  end(bytes?: Uint8Array): void {
    if (bytes) void this.write(bytes);
    this.isEnded = true;
    this.#open().end();
  }

  cutOff(): void {
    if (this.#stream || !this.isEnded) this.#open().cutOff();
  }

  /** The client has gone. A server need not cancel a body that it has not begun to read. */
  abandon(): void {
    this.#onLost();
    this.#stream?.cutOff();
  }

  #onLost(): void {
    if (!this.isEnded) this.#abort.abort(clientLeft());
  }

  #open(): PacedStream {
    if (this.#stream) return this.#stream;
    this.isStarted = true;
    this.#stream = new PacedStream(this.#abort.signal, this.#stallTimeout, () => this.#onLost());
    this.#deliver(new Response(this.#stream.readable, { status: this.#status, headers: this.headers }));
    return this.#stream;
  }
}
