import { asBuffer } from '../codec/bytes.js';
import { isFrame } from '../codec/frame.js';
import { GO_ON, NO_CONSUMER } from '../codec/leading.js';
import { PACKET_TYPE, type Wire } from '../codec/packet.js';
import { decodePacket } from '../codec/wire.js';
import { BusError, malformed, show } from '../errors.js';
import type { FlowReceiver, ReceiverPort } from './receiver.js';

export interface PacketTerms {
  readonly wire: Wire;
  readonly windowBytes: number;
  /** Whether the connection has dropped since the request was sent. */
  readonly interrupted: boolean;
  /** Whether we may publish to a subject that the sender names. */
  readonly isSafe: (subject: string) => boolean;
}

/**
 * The receiving half of both plain wires. Once a sender has named a control inbox, as those of the
 * leading wire do, each packet is acknowledged there for as long as the reader is within a window.
 */
export class PacketReceiver implements FlowReceiver {
  readonly flowControlled = false;
  readonly repairs = false;
  subject: string | undefined;
  readonly #port: ReceiverPort;
  readonly #terms: PacketTerms;
  #unacknowledged = 0;

  constructor(port: ReceiverPort, terms: PacketTerms) {
    this.#port = port;
    this.#terms = terms;
  }

  get holdsSender(): boolean {
    return this.#unacknowledged > 0;
  }

  receive(message: Uint8Array): void {
    const port = this.#port;
    const { wire } = this.#terms;
    const { sink } = port;
    const isTrailing = wire === 'trailing';
    // Most packets are rows. Passing on their range spares two views on the message for each.
    if (sink?.inMap === false && message[isTrailing ? message.length - 1 : 0] === PACKET_TYPE.element) {
      const start = isTrailing ? 0 : 1;
      this.#count();
      sink.element('', asBuffer(message), start, start + message.length - 1);
    } else {
      if (sink && isFrame(wire, message)) throw malformed('a frame came within a plain stream');
      const packet = decodePacket(wire, message, sink?.inMap);
      if (packet.kind === 'response') return port.accept(packet);
      if (packet.kind === 'inbox') this.#takeInbox(packet.subject);
      else this.#count();
      port.accept(packet);
    }
    if (!port.ended) this.release();
  }

  release(): void {
    if (!this.holdsSender || (this.#port.sink?.heldBytes ?? 0) >= this.#terms.windowBytes) return;
    for (; this.#unacknowledged > 0; this.#unacknowledged--) this.#tell(GO_ON);
    this.#port.noteProgress();
  }

  cancel(): void {
    this.#tell(NO_CONSUMER);
  }

  disconnected(): void {
    this.#port.fail(possibleLoss());
  }

  #takeInbox(subject: string): void {
    if (!this.#terms.isSafe(subject)) throw malformed(`${show(subject)} cannot be a control inbox`);
    this.subject = subject;
    this.#noteProgress();
  }

  #count(): void {
    if (this.subject !== undefined) this.#unacknowledged++;
    this.#noteProgress();
  }

  #noteProgress(): void {
    if (this.#terms.interrupted) throw possibleLoss();
    this.#port.noteProgress();
  }

  #tell(byte: number): void {
    if (this.subject !== undefined)
      this.#port.notify(this.subject, Uint8Array.of(byte), byte === NO_CONSUMER);
  }
}

function possibleLoss(): BusError {
  return new BusError('DATA_LOSS', 'the connection dropped, and a plain stream cannot show what was lost');
}
