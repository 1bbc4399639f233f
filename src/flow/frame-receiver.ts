import { encodeControl, type Control } from '../codec/control.js';
import { FrameReader } from '../codec/frame-reader.js';
import { isFrame, type Version } from '../codec/frame.js';
import type { Wire } from '../codec/packet.js';
import { decodePacket } from '../codec/wire.js';
import { BusError, malformed } from '../errors.js';
import type { FlowReceiver, ReceiverPort } from './receiver.js';
import { RecordReader } from './record-reader.js';
import { Silence } from './silence.js';
import { TICKS_PER_HEARTBEAT } from './ticker.js';

export interface ReceiverTerms {
  readonly wire: Wire;
  readonly instance: string;
  /** Where credit goes, and the name of the flow in it. */
  readonly subject: string;
  readonly id: string;
  readonly windowBytes: number;
  readonly largestBytes: number;
  /** Words the sender's silence. */
  readonly silent: () => BusError;
}

/** The receiving half of version 1: checks the sequence, grants credit, and watches that frames keep coming. */
export class FrameReceiver implements FlowReceiver {
  readonly flowControlled = true;
  readonly repairs: boolean = false;
  readonly subject: string;
  protected readonly version: Version = 1;
  protected readonly port: ReceiverPort;
  protected readonly terms: ReceiverTerms;
  /** The number of the frame that is due. */
  protected sequence = 0;
  /** The total cost that the sender has been told is consumed, and how often it has been told. */
  protected credited = 0;
  protected credits = 0;
  readonly #records: RecordReader;
  readonly #silence = new Silence();
  #received = 0;
  #ticks = 0;

  constructor(port: ReceiverPort, terms: ReceiverTerms) {
    this.subject = terms.subject;
    this.port = port;
    this.terms = terms;
    this.#records = new RecordReader(port, terms.largestBytes);
  }

  get instance(): string {
    return this.terms.instance;
  }

  get holdsSender(): boolean {
    return this.#received - this.credited >= this.terms.windowBytes;
  }

  receive(message: Uint8Array): void {
    if (!isFrame(this.terms.wire, message)) return this.#receivePacket(message);
    const frame = new FrameReader(message);
    if (frame.version !== this.version)
      throw malformed(`a frame of version ${frame.version} came among others`);
    this.#silence.end();
    this.receiveFrame(frame);
  }

  release(): void {
    if ((this.#consumed - this.credited) * 4 < this.terms.windowBytes) return;
    this.sendCredit();
    this.port.noteProgress();
  }

  cancel(): void {
    this.tell({ kind: 'cancel', consumed: this.credited, id: this.terms.id });
  }

  tick(linkClear: boolean): void {
    if (this.#silence.tick(linkClear).lasted()) return this.port.fail(this.terms.silent());
    if (++this.#ticks % TICKS_PER_HEARTBEAT !== 0) return;
    if (this.holdsSender) this.port.noteProgress();
    this.sendCredit();
  }

  protected receiveFrame(frame: FrameReader): void {
    if (frame.sequence !== this.sequence) {
      const what = frame.sequence < this.sequence ? 'was repeated' : `came where ${this.sequence} was due`;
      throw new BusError('DATA_LOSS', `the stream is not whole: frame ${frame.sequence} ${what}`);
    }
    if (frame.isHeartbeat) return;
    this.sequence = (this.sequence + 1) >>> 0;
    this.#received += this.#records.read(frame, this.holdsSender);
    if (this.port.ended) return;
    this.port.noteProgress();
    this.release();
  }

  protected credit(): Control {
    return { kind: 'credit', consumed: this.credited, id: this.terms.id };
  }

  sendCredit(): void {
    this.credited = Math.max(this.credited, this.#consumed);
    this.credits++;
    this.tell(this.credit());
  }

  protected tell(control: Control): void {
    this.port.notify(this.subject, encodeControl(control), control.kind === 'cancel');
  }

  get #consumed(): number {
    return this.#received - (this.port.sink?.heldBytes ?? 0);
  }

  /** A response that fits a packet may follow heartbeats. */
  #receivePacket(message: Uint8Array): void {
    const packet = decodePacket(this.terms.wire, message, this.port.sink?.inMap);
    if (packet.kind !== 'response') throw malformed('a plain packet came within an extended stream');
    this.port.accept(packet);
  }
}
