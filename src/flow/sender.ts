import { Fifo } from '../async/fifo.js';
import { truncate, type Payload } from '../codec/bytes.js';
import type { Control } from '../codec/control.js';
import type { Failure, HeaderList } from '../codec/frame.js';
import type { ResponsePacket, SectionPacket } from '../codec/packet.js';
import { tooLarge, type BusError } from '../errors.js';

/** What a sender needs of the connection. */
export interface Network {
  readonly connected: boolean;
  readonly maxPayload: number;
  /** Resolves to true once the server has all that was published. */
  flush(): Promise<boolean>;
  /** Reports an error that has no caller to go to. */
  onError(error: unknown): void;
}

/** Where a sender's messages go, and what it says of its progress. None of these throws. */
export interface SenderPort {
  readonly network: Network;
  readonly publish: (message: Uint8Array) => void;
  /** The sender is no longer `full`. */
  readonly onRoom: () => void;
  /** The last message has been published. */
  readonly onSent: () => void;
  /** The receiver needs nothing more. Never before `onSent`, unless the receiver says so. */
  readonly onDone: () => void;
  /** The flow cannot go on. The receiver may still hear of that, through `discard` and `close`. */
  readonly onBroken: (error: BusError) => void;
  /** The receiver has left. */
  readonly onLeft: () => void;
}

interface Queued {
  readonly message: Uint8Array;
  readonly cost: number;
}

/** Roughly what the objects of a queued message weigh. */
const MESSAGE_WEIGHT = 128;

/**
 * The sending half of a flow. Each wire says what a message costs and how the cost is confirmed;
 * this class keeps the order, and queues what the window or the connection cannot take.
 */
export abstract class FlowSender {
  /** What waits here, counting bookkeeping. */
  queuedBytes = 0;
  isShut = false;
  protected readonly port: SenderPort;
  protected readonly windowBytes: number;
  protected sent = 0;
  protected confirmed = 0;
  readonly #queue = new Fifo<Queued>();
  #queuedCost = 0;
  #sealed = false;

  constructor(port: SenderPort, windowBytes: number) {
    this.port = port;
    this.windowBytes = windowBytes;
  }

  abstract readonly maxElementBytes: number;
  /** These three throw `TOO_LARGE`, having sent nothing. Names and headers have been checked. */
  abstract section(packet: SectionPacket<Payload>): void;
  abstract element(name: string | undefined, data: Payload): void;
  /** For a response that cannot go as a plain packet of `packetSize` bytes. */
  abstract checkResponse(response: ResponsePacket<Payload>, packetSize: number): void;
  /** Sends one that has passed that check, in place of any stream. */
  respond?(response: ResponsePacket<Payload>): void;
  /** Fails the call in place of a response. False if this wire has no way to. */
  abstract refuse(failure: Failure): boolean;
  protected abstract writeClose(failure: Failure | undefined): void;

  /** Headers for the answer, where the wire carries any. Call before anything is written. */
  setHeaders?(headers: HeaderList | undefined): void;

  /** Events from outside, each for the wires that care. */
  tick?(linkClear: boolean): void;
  control?(message: Control): void;
  disconnected?(): void;

  connected(): void {
    this.pump();
  }

  /** Whether the producer should wait. */
  get full(): boolean {
    return this.sent + this.#queuedCost + this.unqueuedCost - this.confirmed >= this.windowBytes;
  }

  /** The cost of what has been written but is not yet a message. */
  protected get unqueuedCost(): number {
    return 0;
  }

  /** Whether it holds messages that have been published, in case they are lost. */
  protected get keepsMessages(): boolean {
    return false;
  }

  /** Ends the stream after what is queued. */
  close(failure?: Failure): void {
    this.writeClose(failure);
    this.seal();
  }

  /** Forgets what is queued. Only `close` or `refuse` may follow. */
  discard(): void {
    this.#queue.clear();
    this.queuedBytes = this.#queuedCost = 0;
    this.#sealed = false;
  }

  /** Sends nothing more, whatever is written or confirmed, and lets go of all it holds. */
  shut(): void {
    this.isShut = true;
    this.discard();
  }

  /** Publishes what the window and the connection now allow. */
  pump(): void {
    for (
      let next = this.#queue.peek();
      next && this.#mayPublish(next.message, next.cost);
      next = this.#queue.peek()
    ) {
      this.#queue.shift();
      this.#queuedCost -= next.cost;
      this.queuedBytes -= next.message.length + MESSAGE_WEIGHT;
      this.transmit(next.message, next.cost);
    }
    if (this.#sealed && this.#queue.length === 0) {
      this.port.onSent();
      if (!this.keepsMessages) this.port.onDone();
    } else if (!this.full) {
      this.port.onRoom();
    }
  }

  /** Marks what is queued as the whole rest of the flow. */
  protected seal(): void {
    this.#sealed = true;
    this.pump();
  }

  /** A message that costs nothing keeps its place in line, but needs no room in the window. */
  protected enqueue(message: Uint8Array, cost: number): void {
    if (this.#queue.length === 0 && this.#mayPublish(message, cost)) return this.transmit(message, cost);
    this.#queue.push({ message: compact(message), cost });
    this.#queuedCost += cost;
    this.queuedBytes += message.length + MESSAGE_WEIGHT;
  }

  protected transmit(message: Uint8Array, cost: number): void {
    this.sent += cost;
    this.port.publish(message);
  }

  /** @param total The cost of all messages that the other side has dealt with. */
  protected confirm(total: number): void {
    if (total <= this.confirmed) return;
    this.confirmed = Math.min(total, this.sent);
    this.pump();
  }

  /** An error must arrive even if its text cannot, and an empty text would read as success. */
  protected fitErrorText(text: string, limit: number, limitName: string): string {
    const fitted = truncate(text, limit);
    if (fitted !== text)
      this.port.network.onError(tooLarge('an error text', Buffer.byteLength(text), limit, limitName));
    return fitted || 'the stream failed';
  }

  /** A further condition on publishing, asked last. */
  protected admits?(message: Uint8Array, cost: number): boolean;

  #mayPublish(message: Uint8Array, cost: number): boolean {
    const hasRoom = cost === 0 || this.sent - this.confirmed < this.windowBytes;
    return hasRoom && !this.isShut && this.port.network.connected && (this.admits?.(message, cost) ?? true);
  }
}

/** A message that waits must not keep a much larger buffer alive. */
function compact(message: Uint8Array): Uint8Array {
  return message.length * 2 < message.buffer.byteLength ? new Uint8Array(message) : message;
}
