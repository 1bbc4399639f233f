import type { IncomingMessage, ServerResponse } from 'node:http';
import { deferred } from '../../async/promises.js';
import { bodyBrokeOff, bodyTooLarge, bodyWasRead, checkLength } from '../visit/body.js';
import type { Header } from '../visit/headers.js';
import type { BodySource, WebRequest } from '../visit/visit.js';
import { collect, headersOf } from './message.js';
import { askForBody } from './versions.js';

/** With what Express adds. */
type Message = IncomingMessage & { baseUrl?: string; body?: unknown };

const BODY_EVENTS = ['readable', 'end', 'close', 'error'];

export class NodeRequest implements WebRequest {
  readonly method: string;
  readonly url: string;
  readonly mountPath: string;
  readonly #message: Message;
  readonly #response: ServerResponse;

  constructor(message: Message, response: ServerResponse) {
    this.method = message.method ?? 'GET';
    this.url = message.url ?? '';
    this.mountPath = message.baseUrl ?? '';
    this.#message = message;
    this.#response = response;
  }

  header(lowerName: string): string | undefined {
    const { headers } = this.#message;
    return (headers[lowerName] ?? (lowerName === 'host' ? headers[':authority'] : undefined))?.toString();
  }

  headers(): Header[] {
    return headersOf(this.#message);
  }

  async readBody(limit: number, signal: AbortSignal): Promise<Uint8Array> {
    checkLength(this.header('content-length'), limit);
    const body = this.#readEarlier() ?? (await collect(this.#message, limit, signal));
    if (body === undefined) throw bodyTooLarge(limit);
    return body;
  }

  openBody(): BodySource {
    const message = this.#message;
    const earlier = this.#readEarlier();
    if (earlier) {
      const pieces = [earlier];
      return { read: () => Promise.resolve(pieces.pop()), discard: () => void pieces.pop() };
    }
    let isOpen = false;
    let change = deferred();
    const wake = (): void => change.resolve();
    return {
      read: async () => {
        if (!isOpen) {
          isOpen = true;
          for (const event of BODY_EVENTS) message.on(event, wake);
          askForBody(this.#response);
        }
        while (!message.readableEnded && !message.aborted) {
          const piece = message.read() as Uint8Array | null;
          if (piece) return piece;
          await (change = deferred()).promise;
        }
        if (message.aborted) throw bodyBrokeOff();
        return undefined;
      },
      discard() {
        for (const event of BODY_EVENTS) message.off(event, wake);
        message.resume();
      },
    };
  }

  /** The bytes that middleware has read. A parsed body is not written out again: that would round its large integers. */
  #readEarlier(): Uint8Array | undefined {
    const { readableDidRead, readableEncoding, body, headers } = this.#message;
    if (!readableDidRead && readableEncoding === null) return undefined;
    if (body instanceof Uint8Array && !headers['content-encoding']) return body;
    throw bodyWasRead();
  }
}
