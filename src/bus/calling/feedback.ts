// What a requester tells the handler of a stream: go on, I am still here, stop.
import { controlSubject, encodeControl, type Control } from '../../codec/control.js';
import type { FrameReader } from '../../codec/frame-reader.js';
import { GO_ON, NO_CONSUMER } from '../../codec/leading.js';
import { BusError, malformed, show } from '../../errors.js';
import { FrameInlet, type RecordSink } from '../../sections/frame-inlet.js';
import { isSafeReplySubject } from '../../transport/subjects.js';
import type { BusContext } from '../context.js';
import { SILENT_TICKS_LIMIT, TICKS_PER_HEARTBEAT } from '../../flow/ticker.js';

export interface FeedbackOwner extends RecordSink {
  sendControl(subject: string, meaning: string, bytes: Uint8Array): void;
  /** Restarts the idle timeout. */
  noteProgress(): void;
  fail(error: BusError): void;
}

interface Feedback {
  readonly subject: string;
  /** Whether the handler is waiting for our reader. */
  readonly holdsHandler: boolean;
  /** Lets the handler go on, as far as the reader has caught up. True if it sent anything. */
  release(): boolean;
  cancel(): void;
}

/** Acknowledges each packet of the leading wire, for as long as the reader is within a window. */
export class Acknowledger implements Feedback {
  subject = '';
  /** Packets that are yet to be acknowledged. */
  owed = 0;
  readonly #owner: FeedbackOwner;
  readonly #windowBytes: number;

  constructor(owner: FeedbackOwner, windowBytes: number) {
    this.#owner = owner;
    this.#windowBytes = windowBytes;
  }

  get holdsHandler(): boolean {
    return this.owed > 0;
  }

  /** Throws `MALFORMED`. */
  redirect(subject: string): this {
    if (!isSafeReplySubject(subject)) throw malformed(`${show(subject)} cannot be a control inbox`);
    this.subject = subject;
    return this;
  }

  release(): boolean {
    if (this.owed === 0 || (this.#owner.assembler?.heldBytes ?? 0) >= this.#windowBytes) return false;
    for (; this.owed > 0; this.owed--) this.#owner.sendControl(this.subject, 'go on', Uint8Array.of(GO_ON));
    return true;
  }

  cancel(): void {
    this.#owner.sendControl(this.subject, 'no consumer', Uint8Array.of(NO_CONSUMER));
  }
}

/** Reads the frames of an extended exchange, grants credit for them, and watches that they keep coming. */
export class CreditGranter implements Feedback {
  readonly subject: string;
  readonly #owner: FeedbackOwner;
  readonly #id: string;
  readonly #inlet: FrameInlet;
  #ticks = 0;
  #silentTicks = 0;

  /** Throws `MALFORMED`. */
  constructor(
    owner: FeedbackOwner,
    { limits }: BusContext,
    call: { queue: string; id: string },
    first: FrameReader,
  ) {
    this.subject = controlSubject(call.queue, first.instance);
    this.#owner = owner;
    this.#id = call.id;
    const { windowBytes } = first;
    if (windowBytes === 0 || windowBytes > limits.windowBytes) {
      throw malformed(`the handler chose a window of ${windowBytes} bytes, which was not offered`);
    }
    this.#inlet = new FrameInlet(owner, windowBytes, limits.maxBufferedBytes);
  }

  get holdsHandler(): boolean {
    return this.#inlet.windowFull;
  }

  read(frame: FrameReader): void {
    this.#silentTicks = 0;
    this.#inlet.read(frame);
  }

  release(): boolean {
    if (!this.#inlet.advanceCredit(false)) return false;
    this.#send('credit');
    return true;
  }

  cancel(): void {
    this.#send('cancel');
  }

  tick(): void {
    if (++this.#silentTicks >= SILENT_TICKS_LIMIT) {
      const causes = 'it has died, is cut off, or may not send more than one reply';
      return this.#owner.fail(new BusError('PEER_LOST', `the handler has been silent for 5 s: ${causes}`));
    }
    if (++this.#ticks % TICKS_PER_HEARTBEAT !== 0) return;
    if (this.holdsHandler) this.#owner.noteProgress();
    this.#inlet.advanceCredit(true);
    this.#send('credit');
  }

  #send(kind: Control['kind']): void {
    const consumed = this.#inlet.credited;
    this.#owner.sendControl(this.subject, kind, encodeControl({ kind, consumed, id: this.#id }));
  }
}
