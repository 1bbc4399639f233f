import { Buffer } from 'node:buffer';
import { HEARTBEAT_MS } from '../../contract/http/wire.js';
import { addHeaders } from './answer-headers.js';
import type { Header } from '../visit/headers.js';
import type { WebResponse } from '../visit/visit.js';

const BATCH_LENGTH = 64 * 1024;

export interface TextFormat {
  readonly contentType: string;
  /** Text that means nothing, for a format that has any. It keeps proxies from closing a quiet stream. */
  readonly heartbeat?: string;
  /** For an answer that may yet turn out to be a single response, with a status and type of its own. */
  readonly beatsOnlyOnceBegun?: boolean;
}

/**
 * A streamed answer of text. It joins the rows that are at hand into one write, and sends that the
 * moment there are no more. The status line leaves with the first text, a heartbeat included.
 */
export class TextWriter {
  started = false;
  readonly #response: WebResponse;
  readonly #contentType: string;
  readonly #headers: () => Header[];
  readonly #heartbeat: NodeJS.Timeout | undefined;
  readonly #beatsOnlyOnceBegun: boolean;
  #batch = '';
  #scheduled = false;
  /** Set when the latest write has found the client behind. */
  #room: Promise<void> | undefined;

  /** @param headers Gives those of the handler that are known by then. It may throw. */
  constructor(
    response: WebResponse,
    { contentType, heartbeat, beatsOnlyOnceBegun = false }: TextFormat,
    headers: () => Header[],
  ) {
    this.#headers = headers;
    this.#response = response;
    this.#contentType = contentType;
    this.#beatsOnlyOnceBegun = beatsOnlyOnceBegun;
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
    const room = this.#room;
    this.#room = undefined;
    return room;
  }

  end(text: string): void {
    this.#add(text);
    this.#response.end(Buffer.from(this.#batch));
    this.#batch = '';
  }

  /** Stops the heartbeat. Call it however the answer ends. */
  release(): void {
    clearInterval(this.#heartbeat);
  }

  #beat(text: string): void {
    try {
      // One more write to a full socket would pass for progress, and keep a stalled client for good.
      if (!this.#response.isBehind && (this.started || !this.#beatsOnlyOnceBegun)) void this.write(text);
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
    response.setHeader('Content-Type', this.#contentType);
    // Proxies and compressing middleware would otherwise hold rows back.
    response.setHeader('Cache-Control', 'no-store, no-transform');
    response.setHeader('X-Accel-Buffering', 'no');
    response.start(200, 'records');
  }

  #flush(): void {
    if (this.#batch === '') return;
    this.#room = this.#response.write(Buffer.from(this.#batch));
    this.#batch = '';
    this.#heartbeat?.refresh();
  }
}
