import type { Control } from '../codec/control.js';
import type { FrameReader } from '../codec/frame-reader.js';
import { BusError } from '../errors.js';
import { FrameReceiver } from './frame-receiver.js';
import { Silence } from './silence.js';

/** A gap is given three times as long as a silence, since the sender shows that it lives. */
const GAP_PATIENCE = 3;

/**
 * The receiving half of version 2. It passes over repeats and whatever comes after a gap, and asks
 * for all from the gap on to be sent again. So it holds no more than version 1 does.
 */
export class RepairingReceiver extends FrameReceiver {
  override readonly repairs = true;
  protected override readonly version = 2;
  /** While frames are missing: the number of the latest one that came in their place. */
  #ahead: number | undefined;
  readonly #gapAge = new Silence();

  /** The old connection may have lost something. */
  connected(): void {
    this.tell(this.#receipt(true));
  }

  override tick(linkClear: boolean): void {
    if (this.#ahead === undefined || !this.#gapAge.tick(linkClear).lasted(GAP_PATIENCE))
      return super.tick(linkClear);
    const message = `frame ${this.sequence} has been asked for again for 15 s, and does not get through`;
    this.port.fail(new BusError('PEER_LOST', message));
  }

  protected override receiveFrame(frame: FrameReader): void {
    const distance = (frame.sequence - this.sequence) | 0;
    if (distance > 0) return this.#passOver(frame);
    const receipts = this.credits;
    if (distance === 0) {
      this.#ahead = undefined;
      this.#gapAge.end();
      super.receiveFrame(frame);
    }
    if (frame.wantsReceipt && receipts === this.credits && !this.port.ended) this.sendCredit();
  }

  protected override credit(): Control {
    return this.#receipt(this.#ahead !== undefined);
  }

  /** Asks once for each run of frames: a number that falls shows that the next run has a gap too. */
  #passOver({ sequence, isHeartbeat }: FrameReader): void {
    const sameRun = this.#ahead !== undefined && ((sequence - this.#ahead) | 0) > 0;
    this.#ahead = isHeartbeat ? (sequence - 1) >>> 0 : sequence;
    if (!sameRun) this.sendCredit();
  }

  #receipt(missing: boolean): Control {
    return { kind: 'receipt', consumed: this.credited, next: this.sequence, missing, id: this.terms.id };
  }
}
