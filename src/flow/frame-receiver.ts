import { encodeControl, type Control } from '../codec/control.js';
import { FrameReader } from '../codec/frame-reader.js';
import { isFrame } from '../codec/frame.js';
import type { Wire } from '../codec/packet.js';
import { decodePacket } from '../codec/wire.js';
import { BusError, malformed } from '../errors.js';
import type { FlowReceiver, ReceiverPort } from './receiver.js';
import { RecordReader } from './record-reader.js';
import { SILENT_TICKS_LIMIT, TICKS_PER_HEARTBEAT } from './ticker.js';

export interface ReceiverTerms {
  readonly wire: Wire;
  /** Where credit goes, and the name of the exchange in it. */
  readonly subject: string;
  readonly id: string;
  readonly windowBytes: number;
  readonly largestBytes: number;
}

/** The receiving half of the extension: checks the sequence, grants credit, and watches that frames keep coming. */
export class FrameReceiver implements FlowReceiver {
  readonly flowControlled = true;
  readonly subject: string;
  readonly #port: ReceiverPort;
  readonly #terms: ReceiverTerms;
  readonly #records: RecordReader;
  /** The number of the frame that is due. */
  #sequence = 0;
  #received = 0;
  /** The total cost that the sender has been told is consumed. */
  #credited = 0;
  #ticks = 0;
  #silentTicks = 0;

  constructor(port: ReceiverPort, terms: ReceiverTerms) {
    this.subject = terms.subject;
    this.#port = port;
    this.#terms = terms;
    this.#records = new RecordReader(port, terms.largestBytes);
  }

  get holdsSender(): boolean {
    return this.#received - this.#credited >= this.#terms.windowBytes;
  }

  receive(message: Uint8Array): void {
    if (!isFrame(this.#terms.wire, message)) return this.#receivePacket(message);
    const frame = new FrameReader(message);
    this.#silentTicks = 0;
    if (frame.sequence !== this.#sequence) {
      const what = frame.sequence < this.#sequence ? 'was repeated' : `came where ${this.#sequence} was due`;
      throw new BusError('DATA_LOSS', `the stream is not whole: frame ${frame.sequence} ${what}`);
    }
    if (frame.isHeartbeat) return;
    this.#sequence = (this.#sequence + 1) >>> 0;
    this.#received += this.#records.read(frame, this.holdsSender);
    if (this.#port.ended) return;
    this.#port.noteProgress();
    this.release();
  }

  release(): void {
    if ((this.#consumed - this.#credited) * 4 < this.#terms.windowBytes) return;
    this.#send('credit');
    this.#port.noteProgress();
  }

  cancel(): void {
    this.#send('cancel');
  }

  tick(): void {
    if (++this.#silentTicks >= SILENT_TICKS_LIMIT) {
      const causes = 'it has died, is cut off, or may not send more than one reply';
      return this.#port.fail(new BusError('PEER_LOST', `the handler has been silent for 5 s: ${causes}`));
    }
    if (++this.#ticks % TICKS_PER_HEARTBEAT !== 0) return;
    if (this.holdsSender) this.#port.noteProgress();
    this.#send('credit');
  }

  get #consumed(): number {
    return this.#received - (this.#port.sink?.heldBytes ?? 0);
  }

  /** A response that fits a packet may follow heartbeats. */
  #receivePacket(message: Uint8Array): void {
    const packet = decodePacket(this.#terms.wire, message, this.#port.sink?.inMap);
    if (packet.kind !== 'response') throw malformed('a plain packet came within an extended stream');
    this.#port.accept(packet);
  }

  #send(kind: Control['kind']): void {
    if (kind === 'credit') this.#credited = Math.max(this.#credited, this.#consumed);
    this.#port.notify(this.subject, encodeControl({ kind, consumed: this.#credited, id: this.#terms.id }));
  }
}
