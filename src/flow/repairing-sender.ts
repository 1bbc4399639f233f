import type { Payload } from '../codec/bytes.js';
import type { Control, Receipt } from '../codec/control.js';
import { flagFrame, numberFrame } from '../codec/frame-writer.js';
import type { FrameRecord, HeaderList } from '../codec/frame.js';
import type { SectionPacket } from '../codec/packet.js';
import { BATCH_BYTES, FrameSender, type FrameTerms } from './frame-sender.js';
import type { Path, Paths, Place } from './path.js';
import type { SenderPort } from './sender.js';

export interface RepairTerms extends FrameTerms {
  readonly paths: Paths;
  readonly peer: string;
  readonly inbox?: string;
  /** Frames are about to be sent again. */
  readonly onRepair: () => void;
  /** Frames have arrived, or been read. */
  readonly onProgress?: () => void;
}

interface Kept {
  readonly frame: Uint8Array;
  place: Place | undefined;
}

/**
 * The sending half of version 2. It keeps each frame until its receipt, the last included, goes
 * back to the first one that the receiver misses, and shares a `Path` with the flows beside it.
 */
export class RepairingSender extends FrameSender {
  readonly #terms: RepairTerms;
  /** Frames without a receipt; the first has the number `#first`. */
  readonly #kept: Kept[] = [];
  #first = 0;
  /** How many of those have been published since it last went back. */
  #cursor = 0;
  #path: Path | undefined;
  /** Where the frame that was published last stands. */
  #lastOffset = 0;
  #headers: HeaderList | undefined;
  #ending = false;

  constructor(port: SenderPort, terms: RepairTerms) {
    super(port, terms, 2);
    this.#terms = terms;
  }

  /** A producer that waits with its frames keeps many flows on a narrow path from holding a window each. */
  override get full(): boolean {
    return this.queuedBytes > 0 || super.full;
  }

  override setHeaders(headers: HeaderList | undefined): void {
    this.#headers = headers;
  }

  override section(packet: SectionPacket<Payload>): void {
    this.#writeHeaders();
    super.section(packet);
  }

  override control(control: Control): void {
    if (this.isShut) return;
    this.silence.end();
    if (control.kind === 'receipt') this.#takeReceipt(control);
    else if (control.kind === 'done') this.port.onDone();
  }

  /** The heartbeat shows the receiver what was lost with the old connection. */
  override connected(): void {
    this.pump();
    if (this.#kept.length > 0) this.heartbeat();
  }

  override pump(): void {
    const kept = this.#kept;
    while (this.#cursor < kept.length && this.port.network.connected && this.#admitted()) this.#publishNext();
    super.pump();
  }

  override shut(): void {
    if (this.isShut) return;
    super.shut();
    this.#kept.length = 0;
    if (!this.#path) return;
    this.#terms.paths.leave(this.#terms.peer);
    this.#path.leave(this);
    this.#path.clear(this.#lastOffset);
  }

  protected override get keepsMessages(): boolean {
    return this.#kept.length > 0;
  }

  protected override writeLast(record: FrameRecord<Payload>): void {
    this.#ending = true;
    this.#writeHeaders();
    super.writeLast(record);
  }

  protected override admits(frame: Uint8Array, cost: number): boolean {
    if (this.#cursor < this.#kept.length) return false;
    // Like a plain response, an answer of one frame must not depend on control messages getting through.
    const isWhole =
      this.#ending && this.sent === 0 && frame.length <= (this.#terms.wholeBytes ?? BATCH_BYTES);
    return cost === 0 || isWhole || this.#admitted();
  }

  protected override publishFrame(frame: Uint8Array): void {
    this.#kept.push({ frame, place: undefined });
    this.#publishNext();
  }

  protected override publishHeartbeat(frame: Uint8Array): void {
    this.port.publish(flagFrame(numberFrame(frame, this.#first + this.#cursor), this.#ending));
  }

  #admitted(): boolean {
    return (this.#path ??= this.#terms.paths.join(this.#terms.peer, this.#terms.inbox)).admits(this);
  }

  #publishNext(): void {
    const kept = this.#kept[this.#cursor++]!;
    const place = (kept.place = this.#path?.publish(kept.frame.length));
    if (place) this.#lastOffset = place.offset;
    this.port.publish(flagFrame(kept.frame, this.#ending || place?.askedAt !== undefined));
  }

  /** With the first record, so that they take no message of their own. */
  #writeHeaders(): void {
    if (this.#headers) this.writer.write({ kind: 'headers', headers: this.#headers });
    this.#headers = undefined;
  }

  #takeReceipt({ next, missing, consumed }: Receipt): void {
    const count = (next - this.#first) >>> 0;
    // One that is out of date says nothing new.
    if (count > this.#kept.length) return;
    let offset = 0;
    for (const { place } of this.#kept.splice(0, count)) {
      if (place?.askedAt !== undefined) this.#path?.measure(place.askedAt);
      offset = Math.max(offset, place?.offset ?? 0);
    }
    if (count > 0 || consumed > this.confirmed) this.#terms.onProgress?.();
    this.#first = next;
    this.#cursor = Math.max(0, this.#cursor - count);
    if (missing && this.#cursor > 0) {
      this.#goBack();
      offset = this.#lastOffset;
    }
    this.#path?.clear(offset);
    this.credit(consumed);
    this.pump();
  }

  #goBack(): void {
    this.#cursor = 0;
    for (const kept of this.#kept) kept.place = undefined;
    // The client may yet read a second copy when the first has been credited.
    this.memory.forgetSent();
    this.#terms.onRepair();
  }
}
