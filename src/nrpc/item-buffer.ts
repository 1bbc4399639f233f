import type { Message } from '@bufbuild/protobuf';
import { BusError } from '../errors.js';
import { Channel } from '../sections/channel.js';
import type { Stream } from '../sections/section.js';

/** Roughly what a decoded message weighs beyond its bytes, so that empty ones are bounded too. */
const ITEM_COST = 256;

/** The messages that a reader has yet to take. nRPC cannot pause a sender, so a full buffer is an error. */
export class ItemBuffer {
  readonly #costs = new WeakMap<Message, number>();
  readonly #channel: Channel<Message>;
  readonly #maxBytes: number;

  constructor(maxBytes: number, onLeft: () => void) {
    this.#maxBytes = maxBytes;
    this.#channel = new Channel((item) => this.#costs.get(item) ?? 0, {
      finished: (early) => early && onLeft(),
    });
  }

  get stream(): Stream<Message> {
    return this.#channel.stream;
  }

  /** Throws `SLOW_CONSUMER`. `size` is that of the item on the wire. */
  push(item: Message, size: number): void {
    const channel = this.#channel;
    if (!channel.waiting) {
      const cost = size + ITEM_COST;
      if (channel.bytes + cost > this.#maxBytes) {
        const limit = `limits.maxBufferedBytes is ${this.#maxBytes}`;
        throw new BusError('SLOW_CONSUMER', `the reader fell behind, and nRPC has no flow control: ${limit}`);
      }
      this.#costs.set(item, cost);
    }
    channel.push(item);
  }

  end(error?: Error): void {
    this.#channel.end(error);
  }
}

/** What `open` returns, or else a stream of the error that it throws: a stream has one way to fail. */
export function streamOrFailure(open: () => Stream<Message>): Stream<Message> {
  try {
    return open();
  } catch (error) {
    const channel = new Channel<Message>(() => 0, {});
    channel.end(error as Error);
    return channel.stream;
  }
}
