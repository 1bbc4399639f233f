import type { ServerResponse } from 'node:http';
import { NO_BYTES } from '../../codec/bytes.js';
import { Room } from '../visit/room.js';
import type { WebResponse } from '../visit/visit.js';
import { cutOff } from './versions.js';

/** It writes only bytes: Node would send the head in the encoding of any text that follows it. */
export class NodeResponse implements WebResponse {
  readonly #response: ServerResponse;
  readonly #signal: AbortSignal;
  readonly #onUnframedFile: () => void;
  #room: Room | undefined;

  /** @param onUnframedFile Hears of a file whose end only the closing of the connection will mark. */
  constructor(response: ServerResponse, signal: AbortSignal, onUnframedFile: () => void) {
    this.#response = response;
    this.#signal = signal;
    this.#onUnframedFile = onUnframedFile;
  }

  /** Also once the client has gone, when there is nobody to send a refusal to. */
  get isStarted(): boolean {
    return this.#response.headersSent || this.#response.req.socket.destroyed;
  }

  get isEnded(): boolean {
    return this.#response.writableEnded;
  }

  get isBehind(): boolean {
    return this.#response.writableLength > 0;
  }

  hasHeader(name: string): boolean {
    return this.#response.hasHeader(name);
  }

  setHeader(name: string, value: string): void {
    this.#response.setHeader(name, value);
  }

  appendHeader(name: string, value: string): void {
    this.#response.appendHeader(name, value);
  }

  send(status: number, body: Uint8Array | undefined): void {
    if (body && this.#response.req.method !== 'HEAD') this.#response.setHeader('Content-Length', body.length);
    this.#writeHead(status);
    this.end(body);
  }

  start(status: number, kind: 'records' | 'file'): void {
    if (kind === 'file' && this.#response.req.httpVersion === '1.0' && !this.hasHeader('Content-Length'))
      this.#onUnframedFile();
    this.#writeHead(status);
  }

  write(bytes: Uint8Array): Promise<void> | undefined {
    if (this.#response.write(bytes)) return undefined;
    if (!this.#room) {
      const room = (this.#room = new Room(this.#signal));
      this.#response.on('drain', () => room.free());
    }
    return this.#room.wait();
  }

  end(bytes: Uint8Array = NO_BYTES): void {
    this.#response.end(bytes);
  }

  cutOff(): void {
    cutOff(this.#response);
  }

  /** Node reads a `Content-Disposition` as UTF-8 once it knows the body's length, which can make a line break of it. */
  #writeHead(status: number): void {
    const response = this.#response;
    const length = response.hasHeader('Content-Disposition') && response.getHeader('Content-Length');
    if (length) {
      response.removeHeader('Content-Length');
      response.setHeader('Content-Length', length);
    }
    response.writeHead(status);
  }
}
