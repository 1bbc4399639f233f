import { Buffer } from 'node:buffer';
import { deferred, ignore, READY, type Deferred } from '../../async/promises.js';
import { pace } from '../../async/scheduler.js';
import { bytesOf } from '../../codec/bytes.js';
import type { RequestInput } from '../../codec/request.js';
import { BusError, invalid, messageOf, show } from '../../errors.js';
import { BATCH_BYTES } from '../../flow/frame-sender.js';
import type { FlowSender } from '../../flow/sender.js';
import { SourcePump } from '../../sections/sources.js';

/** Feeds a flow with what follows a request: a body that did not fit, then the caller's source. It owns that source. */
export class Upload {
  readonly body: Uint8Array;
  /** Whether the source has been read from, after which the request cannot be repeated. */
  begun = false;
  /** Whether it waits for the source, and not for the handler. */
  awaitsSource = false;
  readonly #pump: SourcePump<unknown> | undefined;
  #feed: Feed | undefined;

  /** Throws `INVALID_ARGUMENT`. */
  constructor(body: Uint8Array, source: RequestInput['upload']) {
    this.body = body;
    if (source === undefined) return;
    const whole = bytesOf(source);
    const isObject = typeof source === 'object' && source !== null;
    if (!whole && !(isObject && (Symbol.asyncIterator in source || Symbol.iterator in source)))
      throw invalid(
        `upload must be an iterable, an async iterable or a stream of bytes, not ${show(source)}`,
      );
    this.#pump = new SourcePump<unknown>(whole ? [whole] : source, async (chunk) => {
      this.awaitsSource = false;
      await this.#feed!.write(checkChunk(chunk));
      this.awaitsSource = !this.#feed!.flow.isShut;
    });
  }

  get hasSource(): boolean {
    return this.#pump !== undefined;
  }

  /** Sends all of it and closes the flow, unless that is shut first. Rejects with a `BusError` if the source fails. */
  async send(feed: Feed): Promise<void> {
    this.#feed = feed;
    await feed.write(this.body);
    if (feed.flow.isShut) return;
    this.begun = this.awaitsSource = this.hasSource;
    await this.#pump?.run().catch((cause: unknown) => {
      if (cause instanceof BusError && cause.code === 'INVALID_ARGUMENT') throw cause;
      throw new BusError('CANCELLED', `the source of the upload failed: ${messageOf(cause)}`, { cause });
    });
    this.awaitsSource = false;
    if (!feed.flow.isShut) feed.flow.close();
  }

  /** Finalises the source, whether or not it was read. */
  stop(): void {
    this.awaitsSource = false;
    this.#pump?.stop().catch(ignore);
  }
}

/** Writes bytes to one attempt's flow, as elements that fill a frame each, no faster than it has room. */
export class Feed {
  readonly flow: FlowSender;
  #opened = false;
  #room: Deferred | undefined;

  constructor(flow: FlowSender) {
    this.flow = flow;
  }

  async write(bytes: Uint8Array): Promise<void> {
    const { flow } = this;
    let at = 0;
    do {
      const data = bytes.subarray(at, (at += BATCH_BYTES));
      if (data.length > 0 && !flow.isShut) this.#send(data);
      const wait = flow.full && !flow.isShut ? (this.#room ??= deferred()).promise : pace();
      if (wait !== READY) await wait;
    } while (at < bytes.length && !flow.isShut);
  }

  /** The flow has room again, or has been shut. */
  resume(): void {
    this.#room?.resolve();
    this.#room = undefined;
  }

  #send(data: Uint8Array): void {
    if (this.#opened) return this.flow.element(undefined, data);
    this.#opened = true;
    this.flow.section({ kind: 'array', type: '', path: [], name: '', data });
  }
}

function checkChunk(chunk: unknown): Uint8Array {
  const bytes = typeof chunk === 'string' ? Buffer.from(chunk) : bytesOf(chunk);
  if (bytes) return bytes;
  throw invalid(`an upload must yield bytes or strings, not ${show(chunk)}`);
}
