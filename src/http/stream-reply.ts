import type { ServerResponse } from 'node:http';
import { deferred, type Deferred } from '../async/promises.js';
import type { Element, Section } from '../sections/section.js';
import { failureOf } from './failure.js';
import type { Format } from './formats.js';
import type { Visit } from './listener.js';

const BATCH_LENGTH = 64 * 1024;

/** Reads a stream to its end, and pauses for as long as `take` asks. A throw cancels the exchange. */
export async function forEachElement(
  sections: AsyncIterable<Section>,
  take: (element: Element) => Promise<void> | void,
): Promise<void> {
  for await (const section of sections) {
    for await (const element of section.elements) {
      const pause = take(element);
      if (pause) await pause;
    }
  }
}

/** Writes a stream at the client's pace. Throws only if it fails before its first element. */
export async function replyWithStream(
  { response, signal }: Visit,
  sections: AsyncIterable<Section>,
  format: Format,
  report: (error: unknown) => void,
): Promise<void> {
  const writer = new BatchWriter(response, format.contentType, signal);
  try {
    await forEachElement(sections, (element) => writer.write(format.element(element)));
    writer.end(format.end());
  } catch (error) {
    if (!writer.started) throw error;
    writer.end(format.end(failureOf(error, report)));
  }
}

/** Joins the rows that are at hand into one write, and sends it the moment there are no more. */
class BatchWriter {
  started = false;
  readonly #response: ServerResponse;
  readonly #contentType: string;
  readonly #signal: AbortSignal;
  #batch = '';
  #scheduled = false;
  /** Set while the socket is full. */
  #room: Deferred | undefined;

  constructor(response: ServerResponse, contentType: string, signal: AbortSignal) {
    this.#response = response;
    this.#contentType = contentType;
    this.#signal = signal;
    response.on('drain', () => {
      this.#room?.resolve();
      this.#room = undefined;
    });
    signal.addEventListener('abort', () => this.#room?.reject(signal.reason));
  }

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
    return this.#room?.promise;
  }

  end(text: string): void {
    this.#add(text);
    this.#response.end(this.#batch);
    this.#batch = '';
  }

  #add(text: string): void {
    this.#batch += text;
    if (this.started) return;
    this.started = true;
    this.#response.appendHeader('Vary', 'Accept').writeHead(200, {
      'Content-Type': this.#contentType,
      // Proxies and compressing middleware would otherwise hold rows back.
      'Cache-Control': 'no-store, no-transform',
      'X-Accel-Buffering': 'no',
    });
  }

  #flush(): void {
    if (this.#batch === '') return;
    if (!this.#response.write(this.#batch)) this.#room ??= deferred();
    this.#batch = '';
    if (this.#signal.aborted) this.#room?.reject(this.#signal.reason);
  }
}
