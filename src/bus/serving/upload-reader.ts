import { ignore } from '../../async/promises.js';
import { asBuffer } from '../../codec/bytes.js';
import { wrapUploadReceipt } from '../../codec/control.js';
import type { FrameRecord } from '../../codec/frame.js';
import type { Offer } from '../../codec/offer.js';
import { BusError, malformed, toBusError } from '../../errors.js';
import type { ElementSink, ReceiverPort } from '../../flow/receiver.js';
import { RepairingReceiver } from '../../flow/repairing-receiver.js';
import { SectionAssembler } from '../../sections/section-assembler.js';
import { uniqueToken } from '../../transport/subjects.js';
import type { AnswerWire } from './answer-wire.js';
import { callerSilent } from './open-sender.js';
import type { ServingSide } from './serving-side.js';

/** What an upload tells its exchange. */
export interface UploadEvents {
  readonly reply: string;
  /** It has ended, or its reader has left. */
  review(): void;
  interrupt(reason: BusError): void;
}

/** Records are pieces of the bytes, so none need be longer. */
const LARGEST_PIECE_BYTES = 1024 * 1024;

/** Stalls the flow of a handler that has stopped reading, yet keeps it alive, lest the caller take it for dead. */
const NO_READER: ElementSink = { element: ignore, inMap: false, heldBytes: Infinity };

/**
 * Receives what follows a request: a body that did not fit, then the upload. The caller sends
 * nothing until the first read, so a request that is refused leaves its source untouched.
 */
export class UploadReader implements ReceiverPort {
  /** Names the flow in its frames. */
  readonly name = uniqueToken();
  /** Whether all of it has arrived, or never will. */
  ended = false;
  /** Why it never will, if that is so. */
  failure: BusError | undefined;
  readonly #instance: string;
  readonly #wire: AnswerWire;
  readonly #exchange: UploadEvents;
  readonly #assembler: SectionAssembler;
  readonly #receiver: RepairingReceiver;
  readonly #windowBytes: number;
  readonly #chunks = this.#read();
  #opened = false;
  #claimed = false;
  #left = false;

  constructor(side: ServingSide, offer: Offer, wire: AnswerWire, exchange: UploadEvents) {
    const { context, queue, instance } = side;
    const { windowBytes, maxBufferedBytes } = context.limits;
    this.#instance = instance;
    this.#wire = wire;
    this.#exchange = exchange;
    this.#windowBytes = Math.min(offer.windowBytes, windowBytes);
    this.#receiver = new RepairingReceiver(this, {
      wire: queue.wire,
      instance,
      subject: exchange.reply,
      id: this.name,
      windowBytes: this.#windowBytes,
      largestBytes: LARGEST_PIECE_BYTES,
      silent: () => callerSilent(side),
    });
    this.#assembler = new SectionAssembler({
      maxBufferedBytes,
      flowControlled: true,
      onRelease: () => this.ended || this.#receiver.release(),
      onAbandon: () => this.#leave(),
    });
  }

  /** Whether the handler has begun to read, and more is to come. */
  get reading(): boolean {
    return this.#claimed && !this.#left && !this.ended;
  }

  get sink(): ElementSink {
    return this.#left ? NO_READER : this.#assembler;
  }

  /** What the handler gets. */
  get upload(): AsyncIterable<Uint8Array> {
    return {
      [Symbol.asyncIterator]: () => {
        if (this.#claimed) throw new BusError('ALREADY_CONSUMED', 'an upload can be read only once');
        this.#claimed = true;
        this.#open();
        return this.#iterator();
      },
    };
  }

  /** Rejects with a `BusError`. */
  async readBody(size: number): Promise<Uint8Array> {
    const body = new Uint8Array(size);
    this.#open();
    for (let filled = 0; filled < size;) {
      const { done, value } = await this.#chunks.next();
      if (done || filled + value.length > size)
        throw malformed(`the body is not of the ${size} bytes that were announced`);
      body.set(value, filled);
      filled += value.length;
    }
    return body;
  }

  receive(frame: Uint8Array): void {
    try {
      // The answer may be long in ending, and meanwhile the caller must not take us for dead.
      if (this.failure) return this.#receiver.cancel();
      if (!this.#opened) return;
      // After the end, the caller can only be waiting to hear of its last frame.
      if (this.ended) this.#receiver.sendCredit();
      else this.#receiver.receive(frame);
    } catch (error) {
      this.fail(toBusError(error, 'MALFORMED'));
    }
  }

  tick(linkClear: boolean): void {
    if (this.#opened && !this.ended) this.#receiver.tick(linkClear);
  }

  connected(): void {
    if (this.#opened && !this.ended) this.#receiver.connected();
  }

  /** A later read throws `error`, unless all had arrived. */
  stop(error: BusError): void {
    this.#opened = false;
    if (this.ended) return;
    this.ended = true;
    this.failure = error;
    this.#assembler.end(error);
  }

  /** The exchange is over, so the caller can let go of what it has not sent. */
  decline(): void {
    if (!this.ended && this.#wire.flow) this.#receiver.cancel();
    this.stop(new BusError('CLOSED', 'the exchange had ended before its upload was read'));
  }

  accept(record: FrameRecord): void {
    if (record.kind === 'element')
      return this.#assembler.element('', asBuffer(record.data), 0, record.data.length);
    if (record.kind === 'array') return this.#assembler.section(record);
    if (record.kind !== 'close') throw malformed(`a record of kind ${record.kind} came within an upload`);
    this.ended = true;
    this.#assembler.end();
    this.#receiver.sendCredit();
    this.#exchange.review();
  }

  notify(_subject: string, receipt: Uint8Array): void {
    this.#wire.publish(wrapUploadReceipt(this.#instance, this.#windowBytes, receipt));
  }

  noteProgress(): void {}

  fail(error: BusError): void {
    this.#exchange.interrupt(error);
  }

  #open(): void {
    if (this.#opened || this.ended) return;
    this.#opened = true;
    this.#receiver.sendCredit();
  }

  #leave(): void {
    this.#left = true;
    this.#exchange.review();
  }

  /** A generator that is left before its first step runs no `finally`. */
  #iterator(): AsyncIterableIterator<Uint8Array> {
    const iterator: AsyncIterableIterator<Uint8Array> = {
      next: () => this.#chunks.next(),
      return: () => this.#chunks.return(undefined).finally(() => this.#leave()),
      [Symbol.asyncIterator]: () => iterator,
    };
    return iterator;
  }

  async *#read(): AsyncGenerator<Uint8Array, undefined> {
    try {
      for await (const { elements } of this.#assembler.sections)
        for await (const { data } of elements) yield data;
    } finally {
      this.#leave();
    }
  }
}
