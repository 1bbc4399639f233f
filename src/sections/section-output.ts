import { deferred, quietRejection, READY, type Deferred } from '../async/promises.js';
import { giveWay, timeIsUp } from '../async/scheduler.js';
import type { Payload } from '../codec/bytes.js';
import type { SectionHeader, SectionPacket } from '../codec/packet.js';
import { BusError } from '../errors.js';

/** Where a writer's records go. Its owner calls `resume` on the writer once it is no longer `full`. */
export interface SectionSink {
  /** Both throw `TOO_LARGE`, having sent nothing. Neither keeps the bytes of `data`. */
  section(packet: SectionPacket<Payload>): void;
  element(name: string | undefined, data: Payload): void;
  readonly maxElementBytes: number;
  /** Whether the producer should wait. */
  readonly full: boolean;
  /** The weight of what waits here. */
  readonly queuedBytes: number;
}

export interface OutputOwner {
  readonly maxBufferedBytes: number;
  /** Something cannot be sent, so the stream cannot be whole. Must call `stop` on the writer. */
  streamBroke(error: BusError): void;
}

export interface OpenSection extends SectionHeader {
  /** A section goes out with its first element. */
  started: boolean;
  /** What the header weighs, until an element that waits has been charged for it. */
  weight: number;
}

/** Writes elements whose turn has come, and says what their sender has to wait for. */
export class SectionOutput {
  /** Whether any element has gone to the sink. */
  started = false;
  stopped = false;
  /** What sends give once the stream has failed. */
  rejection: Promise<void> | undefined;
  /** The weight of the sends that wait their turn. */
  waitingBytes = 0;
  readonly #sink: SectionSink;
  readonly #owner: OutputOwner;
  #room: Deferred | undefined;
  #pause: Deferred | undefined;

  constructor(sink: SectionSink, owner: OutputOwner) {
    this.#sink = sink;
    this.#owner = owner;
  }

  write(section: OpenSection, name: string, data: Payload): Promise<void> {
    if (this.accepts()) this.#put(section, name, data);
    return this.#afterWrite();
  }

  /** Writes the elements of an array section, with one wait after them all. */
  writePage(section: OpenSection, texts: readonly string[]): Promise<void> {
    if (this.accepts()) for (const text of texts) if (!this.stopped) this.#put(section, '', text);
    return this.#afterWrite();
  }

  /** Whether more may be sent. Breaks the stream if too much waits already. */
  accepts(): boolean {
    if (this.stopped) return false;
    const { maxBufferedBytes } = this.#owner;
    if (this.#sink.queuedBytes + this.waitingBytes <= maxBufferedBytes) return true;
    const limit = `maxBufferedBytes (${maxBufferedBytes})`;
    const message = `the handler got ${limit} ahead of the reader, with an observable or with sends it did not await`;
    this.#owner.streamBroke(new BusError('SLOW_CONSUMER', message));
    return false;
  }

  /**
   * What a send gives unless it has to wait for room, also after the end, so that a loop which
   * carries on cannot starve the process. Sends that nobody awaits share one pause.
   */
  pace(): Promise<void> {
    if (!timeIsUp()) return this.rejection ?? READY;
    if (this.#pause) return this.#pause.promise;
    const pause = (this.#pause = deferred());
    giveWay(() => {
      this.#pause = undefined;
      pause.resolve(this.rejection);
    });
    return pause.promise;
  }

  /** One read of the socket may bring credit for thousands of producers, so each waits its turn. */
  resume(): void {
    const room = this.#room;
    this.#room = undefined;
    if (room) giveWay(() => room.resolve(this.rejection));
  }

  stop(reason: unknown): void {
    this.stopped = true;
    if (reason !== undefined) this.rejection = quietRejection(reason);
    this.#room?.resolve(this.rejection);
  }

  #put(section: OpenSection, name: string, data: Payload): void {
    try {
      if (section.started) this.#sink.element(section.kind === 'map' ? name : undefined, data);
      else this.#sink.section({ kind: section.kind, type: section.type, path: section.path, name, data });
      this.started = section.started = true;
    } catch (error) {
      this.#owner.streamBroke(error as BusError);
    }
  }

  #afterWrite(): Promise<void> {
    if (this.stopped) return this.pace();
    return this.#sink.full ? (this.#room ??= deferred()).promise : this.pace();
  }
}
