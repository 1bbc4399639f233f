import { truncate, type Payload } from '../codec/bytes.js';
import { RECORD_COST, type Failure } from '../codec/frame.js';
import type { SectionPacket } from '../codec/packet.js';
import { tooLarge } from '../errors.js';
import { Fifo } from '../async/fifo.js';

/** The way from an outlet to its requester. No method throws. */
export interface Link {
  readonly connected: boolean;
  readonly maxPayload: number;
  publish(message: Uint8Array): void;
  /** Resolves to true once the server has all that was published. */
  flush(): Promise<boolean>;
  /** The outlet may no longer be `full`. */
  drained(): void;
  /** The last message has been published. */
  delivered(): void;
  report(error: unknown): void;
}

interface Queued {
  readonly message: Uint8Array;
  readonly cost: number;
}

/**
 * The handler's end of a streamed answer. Each wire says what a message costs and how the cost is
 * confirmed; this class keeps the order, and queues what the window or the connection cannot take.
 */
export abstract class Outlet {
  /** What waits here, counting bookkeeping. */
  queuedBytes = 0;
  protected readonly link: Link;
  protected readonly windowBytes: number;
  protected sent = 0;
  protected confirmed = 0;
  readonly #queue = new Fifo<Queued>();
  #queuedCost = 0;
  #closed = false;
  #shut = false;

  constructor(link: Link, windowBytes: number) {
    this.link = link;
    this.windowBytes = windowBytes;
  }

  /** Both throw `TOO_LARGE`, having sent nothing. Names and headers have been checked. */
  abstract section(packet: SectionPacket<Payload>): void;
  abstract element(name: string | undefined, data: Payload): void;
  protected abstract writeClose(failure: Failure | undefined): void;

  /** Whether the producer should wait. */
  get full(): boolean {
    return this.sent + this.#queuedCost + this.unqueuedCost - this.confirmed >= this.windowBytes;
  }

  /** The cost of what has been written but is not yet a message. */
  protected get unqueuedCost(): number {
    return 0;
  }

  /** Ends the stream after what is queued. */
  close(failure?: Failure): void {
    this.writeClose(failure);
    this.seal();
  }

  /** Forgets what is queued. Only `close` may follow. */
  discard(): void {
    this.#queue.clear();
    this.queuedBytes = this.#queuedCost = 0;
    this.#closed = false;
  }

  /** Sends nothing more, whatever is written or confirmed. */
  shut(): void {
    this.#shut = true;
    this.discard();
  }

  /** Publishes what the window and the connection now allow. */
  pump(): void {
    for (let next = this.#queue.peek(); next && this.#mayPublish(next.cost); next = this.#queue.peek()) {
      this.#queue.shift();
      this.#queuedCost -= next.cost;
      this.queuedBytes -= next.message.length + RECORD_COST;
      this.transmit(next.message, next.cost);
    }
    if (this.#closed && this.#queue.length === 0) this.link.delivered();
    else if (!this.full) this.link.drained();
  }

  /** Marks what is queued as the whole rest of the answer. */
  protected seal(): void {
    this.#closed = true;
    this.pump();
  }

  /** A message that costs nothing keeps its place in line, but needs no room in the window. */
  protected enqueue(message: Uint8Array, cost: number): void {
    if (this.#queue.length === 0 && this.#mayPublish(cost)) return this.transmit(message, cost);
    this.#queue.push({ message, cost });
    this.#queuedCost += cost;
    this.queuedBytes += message.length + RECORD_COST;
  }

  protected transmit(message: Uint8Array, cost: number): void {
    this.sent += cost;
    this.link.publish(message);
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
      this.link.report(tooLarge('an error text', Buffer.byteLength(text), limit, limitName));
    return fitted || 'the stream failed';
  }

  #mayPublish(cost: number): boolean {
    return (
      (cost === 0 || this.sent - this.confirmed < this.windowBytes) && !this.#shut && this.link.connected
    );
  }
}
