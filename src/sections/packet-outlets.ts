import type { Payload } from '../codec/bytes.js';
import { RECORD_COST, type Failure } from '../codec/frame.js';
import type { Packet, SectionPacket, Wire } from '../codec/packet.js';
import { encodePacket } from '../codec/wire.js';
import { tooLarge } from '../errors.js';
import { Fifo } from '../async/fifo.js';
import { Outlet, type Link } from './outlet.js';

const LIMIT_NAME = "the server's max_payload";

/** Sends one plain packet for each element. */
abstract class PacketOutlet extends Outlet {
  protected abstract readonly wire: Wire;

  section(packet: SectionPacket<Payload>): void {
    this.send(this.#encode(packet));
  }

  element(name: string | undefined, data: Payload): void {
    this.send(this.#encode({ kind: 'element', name, data }));
  }

  protected abstract send(message: Uint8Array): void;

  protected writeClose(failure: Failure | undefined): void {
    const error = failure ? this.fitErrorText(failure.message, this.link.maxPayload - 1, LIMIT_NAME) : '';
    this.enqueue(encodePacket(this.wire, { kind: 'close', error }), 0);
  }

  #encode(packet: Packet<Payload>): Uint8Array {
    const message = encodePacket(this.wire, packet);
    const { maxPayload } = this.link;
    if (message.length > maxPayload)
      throw tooLarge('an element packet', message.length, maxPayload, LIMIT_NAME);
    return message;
  }
}

/**
 * The trailing wire has no flow control. The server's answers to pings stand in for it: they
 * cannot protect the requester, but they keep our own socket's buffer within a window.
 */
export class TrailingOutlet extends PacketOutlet {
  protected readonly wire = 'trailing';
  #flushedAt = 0;

  protected send(message: Uint8Array): void {
    this.enqueue(message, message.length + RECORD_COST);
  }

  protected override transmit(message: Uint8Array, cost: number): void {
    super.transmit(message, cost);
    if ((this.sent - this.#flushedAt) * 4 < this.windowBytes) return;
    const total = (this.#flushedAt = this.sent);
    void this.link.flush().then((flushed) => flushed && this.confirm(total));
  }
}

const MAX_PACKETS_AHEAD = 256;

/** On the leading wire the requester acknowledges each packet at a control inbox. */
export class LeadingOutlet extends PacketOutlet {
  protected readonly wire = 'leading';
  readonly #unacknowledged = new Fifo<number>();
  #openInbox: (() => string) | undefined;

  /** @param openInbox Subscribes to a control inbox and returns its subject. */
  constructor(link: Link, windowBytes: number, openInbox: () => string) {
    super(link, windowBytes);
    this.#openInbox = openInbox;
  }

  get awaitsAcknowledgement(): boolean {
    return this.#unacknowledged.length > 0;
  }

  acknowledge(): void {
    this.confirm(this.confirmed + (this.#unacknowledged.shift() ?? 0));
  }

  protected send(message: Uint8Array): void {
    if (this.#openInbox)
      this.enqueue(encodePacket(this.wire, { kind: 'inbox', subject: this.#openInbox() }), 0);
    this.#openInbox = undefined;
    // With a floor on the cost, one window bounds both the packets and the bytes ahead.
    this.enqueue(message, Math.max(message.length, Math.ceil(this.windowBytes / MAX_PACKETS_AHEAD)));
  }

  protected override transmit(message: Uint8Array, cost: number): void {
    if (cost > 0) this.#unacknowledged.push(cost);
    super.transmit(message, cost);
  }
}
