// The sending halves of the two plain wires.
import { Fifo } from '../async/fifo.js';
import type { Payload } from '../codec/bytes.js';
import { RECORD_COST, type Failure } from '../codec/frame.js';
import { GO_ON, NO_CONSUMER } from '../codec/leading.js';
import type { Packet, SectionPacket, Wire } from '../codec/packet.js';
import { encodePacket } from '../codec/wire.js';
import { BusError, tooLarge } from '../errors.js';
import { FlowSender, type SenderPort } from './sender.js';
import { TICK_MS } from './ticker.js';

const LIMIT_NAME = "the server's max_payload";

/** Sends one plain packet for each element. */
abstract class PacketSender extends FlowSender {
  protected abstract readonly wire: Wire;
  readonly maxElementBytes = this.port.network.maxPayload - 1;

  section(packet: SectionPacket<Payload>): void {
    this.send(this.#encode(packet));
  }

  element(name: string | undefined, data: Payload): void {
    this.send(this.#encode({ kind: 'element', name, data }));
  }

  checkResponse(_response: unknown, packetSize: number): never {
    throw tooLarge('a response', packetSize, this.port.network.maxPayload, LIMIT_NAME);
  }

  refuse(): boolean {
    return false;
  }

  /** The requester could not see a gap between packets. */
  override disconnected(): void {
    if (this.sent === 0) return;
    const message = "the handler's connection dropped, so part of the stream may be lost";
    this.port.onBroken(new BusError('DATA_LOSS', message));
  }

  protected abstract send(message: Uint8Array): void;

  protected writeClose(failure: Failure | undefined): void {
    const limit = this.port.network.maxPayload - 1;
    const error = failure ? this.fitErrorText(failure.message, limit, LIMIT_NAME) : '';
    this.enqueue(encodePacket(this.wire, { kind: 'close', error }), 0);
  }

  #encode(packet: Packet<Payload>): Uint8Array {
    const message = encodePacket(this.wire, packet);
    const { maxPayload } = this.port.network;
    if (message.length > maxPayload)
      throw tooLarge('an element packet', message.length, maxPayload, LIMIT_NAME);
    return message;
  }
}

/**
 * The trailing wire has no flow control. The server's answers to pings stand in for it: they
 * cannot protect the requester, but they keep our own socket's buffer within a window.
 */
export class TrailingSender extends PacketSender {
  protected readonly wire = 'trailing';
  #flushedAt = 0;

  protected send(message: Uint8Array): void {
    this.enqueue(message, message.length + RECORD_COST);
  }

  protected override transmit(message: Uint8Array, cost: number): void {
    super.transmit(message, cost);
    if ((this.sent - this.#flushedAt) * 4 < this.windowBytes) return;
    const total = (this.#flushedAt = this.sent);
    void this.port.network.flush().then((flushed) => flushed && this.confirm(total));
  }
}

const MAX_PACKETS_AHEAD = 256;
/** As long as a Go handler waits. */
const ACKNOWLEDGEMENT_TICKS = 10_000 / TICK_MS;

/** Subscribes to a subject of its own, and passes on the first byte of each message. */
export type OpenInbox = (onByte: (byte: number | undefined) => void) => { subject: string; close(): void };

/** On the leading wire the requester acknowledges each packet at a control inbox, which this owns. */
export class LeadingSender extends PacketSender {
  protected readonly wire = 'leading';
  readonly #unacknowledged = new Fifo<number>();
  readonly #openInbox: OpenInbox;
  #inbox: ReturnType<OpenInbox> | undefined;
  #silentTicks = 0;

  constructor(port: SenderPort, windowBytes: number, openInbox: OpenInbox) {
    super(port, windowBytes);
    this.#openInbox = openInbox;
  }

  override tick(): void {
    if (this.#unacknowledged.length === 0 || ++this.#silentTicks !== ACKNOWLEDGEMENT_TICKS + 1) return;
    this.port.onBroken(new BusError('PEER_LOST', 'the caller has acknowledged nothing for 10 s'));
  }

  override shut(): void {
    super.shut();
    this.#inbox?.close();
  }

  protected send(message: Uint8Array): void {
    if (!this.#inbox) {
      this.#inbox = this.#openInbox((byte) => this.#hear(byte));
      this.enqueue(encodePacket(this.wire, { kind: 'inbox', subject: this.#inbox.subject }), 0);
    }
    // With a floor on the cost, one window bounds both the packets and the bytes ahead.
    this.enqueue(message, Math.max(message.length, Math.ceil(this.windowBytes / MAX_PACKETS_AHEAD)));
  }

  protected override transmit(message: Uint8Array, cost: number): void {
    if (cost > 0) this.#unacknowledged.push(cost);
    super.transmit(message, cost);
  }

  #hear(byte: number | undefined): void {
    this.#silentTicks = 0;
    if (byte === GO_ON) this.confirm(this.confirmed + (this.#unacknowledged.shift() ?? 0));
    else if (byte === NO_CONSUMER) this.port.onLeft();
  }
}
