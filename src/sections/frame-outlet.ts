import { sizeOf, type Payload } from '../codec/bytes.js';
import { FrameWriter, numberFrame } from '../codec/frame-writer.js';
import type { Failure } from '../codec/frame.js';
import type { ResponsePacket, SectionPacket } from '../codec/packet.js';
import { tooLarge } from '../errors.js';
import { FrameMemory } from './frame-memory.js';
import { Outlet, type Link } from './outlet.js';

export interface FrameTerms {
  readonly instance: string;
  readonly windowBytes: number;
  readonly largestBytes: number;
}

/** Measured: rows go slower in both smaller and larger frames. */
const BATCH_BYTES = 16 * 1024;
const MIN_FRAME_LIMIT = 512;
const MAX_FRAME_LIMIT = 256 * 1024;

/** The handler's end of an extended exchange: batches records into numbered frames, against credit. */
export class FrameOutlet extends Outlet {
  readonly #writer: FrameWriter;
  readonly #memory = new FrameMemory();
  readonly #largestBytes: number;
  #sequence = 0;
  #flushDue = false;
  #announced = false;

  constructor(link: Link, { instance, windowBytes, largestBytes }: FrameTerms) {
    super(link, windowBytes);
    this.#largestBytes = largestBytes;
    const quarter = Math.min(Math.max(windowBytes >> 2, MIN_FRAME_LIMIT), MAX_FRAME_LIMIT);
    const maxFrameBytes = Math.min(quarter, link.maxPayload);
    this.#writer = new FrameWriter(
      { instance, windowBytes, maxFrameBytes, batchBytes: Math.min(BATCH_BYTES, maxFrameBytes) },
      (frame, cost) => this.enqueue(frame, cost),
      (size) => this.#memory.allocate(size),
    );
  }

  /** Whether the requester has been sent a frame, from which it knows where to send credit. */
  get announced(): boolean {
    return this.#announced;
  }

  section(packet: SectionPacket<Payload>): void {
    this.checkSize('an element', packet.data);
    this.#writer.write(packet);
    this.#flushWhenProducerPauses();
  }

  element(name: string | undefined, data: Payload): void {
    this.checkSize('an element', data);
    this.#writer.element(name, data);
    this.#flushWhenProducerPauses();
  }

  /** Sends a response that is too long for a plain packet, and has passed `checkSize`. */
  respond(packet: ResponsePacket<Payload>): void {
    this.#writer.write(packet);
    this.#writer.flush();
    this.seal();
  }

  refuse({ code, message }: Failure): void {
    this.#writer.write({ kind: 'refusal', code, message });
    this.#writer.flush();
    this.seal();
  }

  /** Throws `TOO_LARGE`. */
  checkSize(what: string, data: Payload): void {
    if (data.length * 3 <= this.#largestBytes) return;
    const size = sizeOf(data);
    if (size > this.#largestBytes) throw tooLarge(what, size, this.#largestBytes, 'maxBufferedBytes');
  }

  credit(consumed: number): void {
    this.#memory.credited(consumed);
    this.confirm(consumed);
  }

  heartbeat(): void {
    this.#memory.dropSpare();
    if (!this.link.connected) return;
    this.#announced = true;
    this.link.publish(numberFrame(this.#writer.heartbeat(), this.#sequence));
  }

  override discard(): void {
    super.discard();
    this.#writer.discard();
  }

  protected override get unqueuedCost(): number {
    return this.#writer.pendingCost;
  }

  protected writeClose(failure: Failure | undefined): void {
    if (failure) {
      const message = this.fitErrorText(failure.message, this.#largestBytes, 'maxBufferedBytes');
      this.#writer.write({ ...failure, kind: 'failure', message });
    } else {
      this.#writer.write({ kind: 'close', error: '' });
    }
    this.#writer.flush();
  }

  protected override transmit(frame: Uint8Array, cost: number): void {
    this.#announced = true;
    if (cost > 0) this.#memory.sent(frame, this.sent + cost);
    super.transmit(numberFrame(frame, this.#sequence++), cost);
  }

  #flushWhenProducerPauses(): void {
    if (this.#flushDue) return;
    this.#flushDue = true;
    setImmediate(() => {
      this.#flushDue = false;
      this.#writer.flush();
    });
  }
}
