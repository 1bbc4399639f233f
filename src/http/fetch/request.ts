import { ignore } from '../../async/promises.js';
import { NO_BYTES } from '../../codec/bytes.js';
import { StatusError } from '../../errors.js';
import { bodyBrokeOff, bodyWasRead, gather, LINGER_MS } from '../visit/body.js';
import { canonicalName, namedByConnection, type Header } from '../visit/headers.js';
import { openUpload } from '../visit/upload.js';
import type { BodySource, WebRequest } from '../visit/visit.js';

export class FetchRequest implements WebRequest {
  readonly method: string;
  readonly url: string;
  readonly mountPath = '';
  readonly #request: Request;
  readonly #stallTimeout: number;
  /** A copy, since some servers' cannot be changed. */
  #headers: Headers;

  constructor(request: Request, stallTimeout: number) {
    this.method = request.method;
    this.url = request.url.split('#', 1)[0] as string;
    this.#request = request;
    this.#stallTimeout = stallTimeout;
    // Before the hook runs: a client could otherwise remove a header that it has set or checked.
    const sent = [...request.headers];
    const named = new Set(namedByConnection(sent));
    this.#headers = new Headers(sent.filter(([name]) => !named.has(name)));
    if (!this.#headers.has('host')) this.#headers.set('host', new URL(this.url).host);
  }

  /** For the hook. It has no body, and its headers are from now on this request's. */
  forHook(signal: AbortSignal): Request {
    const request = new Request(this.url, { method: this.method, headers: this.#headers, signal });
    this.#headers = request.headers;
    return request;
  }

  header(lowerName: string): string | undefined {
    return this.#headers.get(lowerName) ?? undefined;
  }

  headers(): Header[] {
    return [...this.#headers].map(([name, value]) => [canonicalName(name), value]);
  }

  async readBody(limit: number, signal: AbortSignal): Promise<Uint8Array> {
    if (this.method !== 'GET')
      return gather(openUpload({ request: this, signal }, limit, this.#stallTimeout, 'maxBodyBytes'), limit);
    if (Number(this.header('content-length')) > 0)
      throw new StatusError(400, 'this server drops the body of a GET');
    return NO_BYTES;
  }

  openBody(): BodySource {
    const request = this.#request;
    if (request.bodyUsed) throw bodyWasRead();
    // Not before the first read, at which some servers send `100 Continue`.
    let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
    let isOver = false;
    return {
      async read() {
        try {
          reader ??= (request.body as ReadableStream<Uint8Array> | null)?.getReader();
          const piece = (await reader?.read())?.value;
          isOver = piece === undefined;
          // Some servers end the body of a client that has left like a whole one.
          request.signal.throwIfAborted();
          return piece;
        } catch {
          throw bodyBrokeOff();
        }
      },
      discard() {
        if (reader && !isOver) drain(reader).catch(ignore);
      },
    };
  }
}

async function drain(reader: ReadableStreamDefaultReader<Uint8Array>): Promise<void> {
  const deadline = performance.now() + LINGER_MS;
  while (!(await reader.read()).done) if (performance.now() > deadline) return reader.cancel();
}
