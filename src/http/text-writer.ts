import type { ServerResponse } from 'node:http';
import { HEARTBEAT_MS } from '../contract/http/wire.js';
import { addHeaders } from './answer-headers.js';
import type { Header } from './headers.js';
import type { Visit } from './listener.js';
import { PacedBody } from './paced-body.js';
import { asBytes } from './reply.js';

const BATCH_LENGTH = 64 * 1024;

/**
 * A streamed answer of text. It joins the rows that are at hand into one write, and sends that the
 * moment there are no more. The status line leaves with the first text, a heartbeat included.
 */
export class TextWriter {
  started = false;
  readonly #response: ServerResponse;
  readonly #body: PacedBody;
  readonly #contentType: string;
  readonly #headers: () => Header[];
  readonly #heartbeat: NodeJS.Timeout | undefined;
  #batch = '';
  #scheduled = false;

  /** @param headers Gives those of the handler that are known by then. It may throw. */
  constructor(
    visit: Visit,
    { contentType, heartbeat }: { contentType: string; heartbeat?: string },
    headers: () => Header[],
  ) {
    this.#headers = headers;
    this.#response = visit.response;
    this.#body = new PacedBody(visit);
    this.#contentType = contentType;
    if (heartbeat === undefined) return;
    this.#heartbeat = setInterval(() => this.#beat(heartbeat), HEARTBEAT_MS);
  }

  /** Gives a promise while the client is behind. */
  write(text: string): Promise<void> | undefined {
    this.#add(text);
    if (this.#batch.length >= BATCH_LENGTH) this.#flush();
    else if (!this.#scheduled) {
      this.#scheduled = true;
      // This runs after all pending promise jobs, which is when the reading loop has to wait.
      process.nextTick(() => {
        this.#scheduled = false;
        this.#flush();
      });
    }
    return this.#body.room;
  }

  end(text: string): void {
    this.#add(text);
    this.#response.end(asBytes(this.#batch));
    this.#batch = '';
  }

  /** Stops the heartbeat. Call it however the answer ends. */
  release(): void {
    clearInterval(this.#heartbeat);
  }

  #beat(text: string): void {
    try {
      // One more write to a full socket would pass for progress, and keep a stalled client for good.
      if (this.#response.writableLength === 0) void this.write(text);
    } catch {
      // The handler's headers are bad, which the first item or the end will find too.
    }
  }

  #add(text: string): void {
    if (!this.started) this.#start();
    this.#batch += text;
  }

  #start(): void {
    const response = this.#response;
    addHeaders(response, this.#headers());
    this.started = true;
    response.appendHeader('Vary', 'Accept');
    response.writeHead(200, {
      'Content-Type': this.#contentType,
      // Proxies and compressing middleware would otherwise hold rows back.
      'Cache-Control': 'no-store, no-transform',
      'X-Accel-Buffering': 'no',
    });
  }

  #flush(): void {
    if (this.#batch === '') return;
    this.#body.write(asBytes(this.#batch));
    this.#batch = '';
    this.#heartbeat?.refresh();
  }
}
