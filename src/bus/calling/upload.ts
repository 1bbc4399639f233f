import { deferred, ignore, READY, type Deferred } from '../../async/promises.js';
import { pace } from '../../async/scheduler.js';
import { currentScope } from '../../async/scope.js';
import { SourcePump } from '../../async/source-pump.js';
import { bytesOfChunk, captureUpload, MAX_CHUNK_BYTES, sourceFailure } from '../../async/upload-source.js';
import type { RequestInput } from '../../codec/request.js';
import { BATCH_BYTES } from '../../flow/frame-sender.js';
import { LONG_MESSAGE_BYTES } from '../../flow/path.js';
import type { FlowSender } from '../../flow/sender.js';

/** Feeds a flow with what follows a request: a body that did not fit, then the caller's source. It owns that source. */
export class Upload {
  readonly body: Uint8Array;
  /** False only for a few bytes that are all there already. */
  readonly mayBeLong: boolean;
  /** Whether the source has been read from, after which the request cannot be repeated. */
  begun = false;
  /** Whether it waits for the source, and not for the handler. */
  awaitsSource = false;
  readonly #pump: SourcePump<unknown> | undefined;
  #feed: Feed | undefined;

  /** Throws `INVALID_ARGUMENT`. */
  constructor(body: Uint8Array, source: RequestInput['upload']) {
    this.body = body;
    const chunks = source === undefined ? [] : captureUpload(source);
    this.mayBeLong = !Array.isArray(chunks) || chunks.reduce(addLength, body.length) > LONG_MESSAGE_BYTES;
    if (source !== undefined)
      this.#pump = new SourcePump(chunks, (chunk) => this.#sendChunk(chunk), currentScope());
  }

  get hasSource(): boolean {
    return this.#pump !== undefined;
  }

  /** Sends all of it and closes the flow, unless that is shut first. Rejects with a `BusError` if the source fails. */
  async send(feed: Feed): Promise<void> {
    this.#feed = feed;
    await feed.write(this.body, BATCH_BYTES);
    if (feed.flow.isShut) return;
    this.begun = this.awaitsSource = this.hasSource;
    await this.#pump?.run().catch((cause: unknown) => Promise.reject(sourceFailure(cause)));
    this.awaitsSource = false;
    if (!feed.flow.isShut) feed.flow.close();
  }

  /** Finalises the source, whether or not it was read. */
  stop(): void {
    this.awaitsSource = false;
    this.#pump?.stop().catch(ignore);
  }

  /** Before any wait, the chunk has been copied: into frames, or as a whole if it is large. */
  async #sendChunk(chunk: unknown): Promise<void> {
    const feed = this.#feed as Feed;
    const bytes = bytesOfChunk(chunk);
    this.awaitsSource = false;
    await feed.write(bytes.length > MAX_CHUNK_BYTES ? bytes.slice() : bytes, MAX_CHUNK_BYTES);
    this.awaitsSource = !feed.flow.isShut;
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

  /** @param stepBytes How much it writes before it looks for room. */
  async write(bytes: Uint8Array, stepBytes: number): Promise<void> {
    const { flow } = this;
    let at = 0;
    do {
      const end = Math.min(at + stepBytes, bytes.length);
      while (at < end && !flow.isShut) this.#send(bytes.subarray(at, (at += BATCH_BYTES)));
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

function addLength(sum: number, chunk: unknown): number {
  return sum + ((chunk as { length?: number } | undefined)?.length ?? 0);
}
