import { nextTurnTogether } from '../async/turns.js';
import { sizeOf, type Payload } from '../codec/bytes.js';
import type { Control } from '../codec/control.js';
import { FrameWriter, numberFrame } from '../codec/frame-writer.js';
import type { Failure, FrameRecord, Version } from '../codec/frame.js';
import type { ResponsePacket, SectionPacket } from '../codec/packet.js';
import { tooLarge, type BusError } from '../errors.js';
import { FrameMemory } from './frame-memory.js';
import { FlowSender, type SenderPort } from './sender.js';
import { Silence } from './silence.js';
import { TICKS_PER_HEARTBEAT } from './ticker.js';

export interface FrameTerms {
  /** Stands in every frame, and tells the receiver where its credit goes. */
  readonly instance: string;
  readonly windowBytes: number;
  readonly largestBytes: number;
  /** Set for a response that should be one message, however long: the size of that frame at most. */
  readonly wholeBytes?: number | undefined;
  /** Words the receiver's silence. */
  readonly silent: () => BusError;
}

/** Measured: rows go slower in both smaller and larger frames. */
export const BATCH_BYTES = 16 * 1024;
const MIN_FRAME_LIMIT = 512;
/**
 * By version. A message that spans two reads of a socket is copied to new memory, by the server and
 * again by the client, so large data goes twice as fast in frames of which three fit one 64 KiB read.
 */
const MAX_FRAME_LIMIT = { 1: 256 * 1024, 2: 21 * 1024 };

/** The sending half of version 1: batches records into numbered frames, against credit. */
export class FrameSender extends FlowSender {
  readonly maxElementBytes: number;
  protected readonly writer: FrameWriter;
  protected readonly memory = new FrameMemory();
  protected readonly silence = new Silence();
  readonly #terms: FrameTerms;
  #sequence = 0;
  #flushDue = false;
  /** Whether the receiver has been sent a frame, from which it knows where to send credit. */
  #announced = false;
  #ticks = 0;
  #givenUp = false;

  constructor(port: SenderPort, terms: FrameTerms, version: Version = 1) {
    const { instance, windowBytes } = terms;
    super(port, windowBytes);
    this.#terms = terms;
    this.maxElementBytes = terms.largestBytes;
    const quarter = Math.min(Math.max(windowBytes >> 2, MIN_FRAME_LIMIT), MAX_FRAME_LIMIT[version]);
    const maxFrameBytes = Math.min(terms.wholeBytes ?? quarter, port.network.maxPayload);
    this.writer = new FrameWriter(
      { version, instance, windowBytes, maxFrameBytes, batchBytes: Math.min(BATCH_BYTES, maxFrameBytes) },
      (frame, cost) => this.enqueue(frame, cost),
      (size) => this.memory.allocate(size),
    );
  }

  section(packet: SectionPacket<Payload>): void {
    this.#checkSize('an element', packet.data);
    this.writer.write(packet);
    this.#flushWhenProducerPauses();
  }

  element(name: string | undefined, data: Payload): void {
    this.#checkSize('an element', data);
    this.writer.element(name, data);
    this.#flushWhenProducerPauses();
  }

  checkResponse({ data }: ResponsePacket<Payload>): void {
    this.#checkSize('a response', data);
  }

  override respond(response: ResponsePacket<Payload>): void {
    this.writeLast(response);
    this.seal();
  }

  refuse({ code, message }: Failure): boolean {
    this.writeLast({ kind: 'refusal', code, message });
    this.seal();
    return true;
  }

  override control(control: Control): void {
    if (control.kind !== 'credit') return;
    this.silence.end();
    this.credit(control.consumed);
  }

  /** A silent receiver is told so, in case only its way to us is broken, and left at the next tick. */
  override tick(linkClear: boolean): void {
    if (this.#givenUp) return this.port.onLeft();
    this.#givenUp = this.#announced && this.silence.tick(linkClear).lasted();
    if (this.#givenUp) return this.port.onBroken(this.#terms.silent());
    if (++this.#ticks % TICKS_PER_HEARTBEAT !== 0) return;
    this.memory.dropSpare();
    this.heartbeat();
  }

  override discard(): void {
    super.discard();
    this.writer.discard();
  }

  protected override get unqueuedCost(): number {
    return this.writer.pendingCost;
  }

  protected writeClose(failure: Failure | undefined): void {
    if (!failure) return this.writeLast({ kind: 'close', error: '' });
    const message = this.fitErrorText(failure.message, this.#terms.largestBytes, 'maxBufferedBytes');
    this.writeLast({ kind: 'failure', code: failure.code, status: failure.status, message });
  }

  protected override transmit(frame: Uint8Array, cost: number): void {
    this.#announced = true;
    if (cost > 0) this.memory.sent(frame, this.sent + cost);
    this.sent += cost;
    this.publishFrame(numberFrame(frame, this.#sequence++));
  }

  protected publishFrame(frame: Uint8Array): void {
    this.port.publish(frame);
  }

  protected heartbeat(): void {
    if (!this.port.network.connected) return;
    this.#announced = true;
    this.publishHeartbeat(this.writer.heartbeat());
  }

  protected publishHeartbeat(frame: Uint8Array): void {
    this.port.publish(numberFrame(frame, this.#sequence));
  }

  protected credit(consumed: number): void {
    this.memory.credited(Math.min(consumed, this.sent));
    this.confirm(consumed);
  }

  protected writeLast(record: FrameRecord<Payload>): void {
    this.writer.write(record);
    this.writer.flush();
  }

  #checkSize(what: string, data: Payload): void {
    const { largestBytes } = this.#terms;
    if (data.length * 3 <= largestBytes) return;
    const size = sizeOf(data);
    if (size > largestBytes) throw tooLarge(what, size, largestBytes, 'maxBufferedBytes');
  }

  #flushWhenProducerPauses(): void {
    if (this.#flushDue) return;
    this.#flushDue = true;
    nextTurnTogether(() => {
      this.#flushDue = false;
      this.writer.flush();
    });
  }
}
