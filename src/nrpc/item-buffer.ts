import type { Message } from '@bufbuild/protobuf';
import { map } from 'rxjs';
import { BusError } from '../errors.js';
import { Channel } from '../sections/channel.js';
import type { Stream } from '../sections/section.js';

/** What an item weighs beyond its bytes, so that empty ones are bounded too. */
const ITEM_COST = 256;

export interface ItemBufferOptions {
  readonly maxBytes: number;
  /** What it throws ends the stream. */
  readonly decode: (data: Uint8Array) => Message;
  /** The reader has left before the end. */
  readonly onLeft: () => void;
}

const costOf = (data: Uint8Array): number => data.length + ITEM_COST;

/**
 * The messages that a reader has yet to take. nRPC cannot pause a sender, so a full buffer is an
 * error. They wait as bytes, because a decoded message may weigh a hundred times as much.
 */
export class ItemBuffer {
  readonly stream: Stream<Message>;
  readonly #channel: Channel<Uint8Array>;
  readonly #maxBytes: number;
  /** The cost of an item that waits for room. */
  #incoming = 0;

  constructor({ maxBytes, decode, onLeft }: ItemBufferOptions) {
    this.#maxBytes = maxBytes;
    this.#channel = new Channel(costOf, {
      finished: (early) => early && onLeft(),
      // A reader that could keep up must not fail for having given way.
      urgent: () => this.#channel.bytes * 2 > maxBytes || this.#channel.bytes + this.#incoming > maxBytes,
    });
    this.stream = decoded(this.#channel.stream, decode);
  }

  /** Throws `SLOW_CONSUMER`. */
  push(data: Uint8Array): void {
    if (!this.#makeRoom(costOf(data))) {
      const limit = `limits.maxBufferedBytes is ${this.#maxBytes}`;
      throw new BusError('SLOW_CONSUMER', `the reader fell behind, and nRPC has no flow control: ${limit}`);
    }
    // A copy, since `data` keeps a whole chunk from the socket alive.
    this.#channel.push(new Uint8Array(data));
  }

  end(error?: Error): void {
    this.#channel.end(error);
  }

  #makeRoom(cost: number): boolean {
    const channel = this.#channel;
    if (channel.bytes + cost <= this.#maxBytes) return true;
    this.#incoming = cost;
    channel.flow();
    this.#incoming = 0;
    return channel.waiting || channel.bytes + cost <= this.#maxBytes;
  }
}

function decoded(source: Stream<Uint8Array>, decode: (data: Uint8Array) => Message): Stream<Message> {
  const iterate = (): AsyncIterableIterator<Message> => {
    const items = source[Symbol.asyncIterator]();
    const leave = async (): Promise<IteratorResult<Message>> => {
      await items.return?.();
      return { done: true, value: undefined };
    };
    const read = (result: IteratorResult<Uint8Array>): IteratorResult<Message> => {
      try {
        return result.done ? result : { done: false, value: decode(result.value) };
      } catch (error) {
        void leave();
        throw error;
      }
    };
    const iterator = {
      next: () => items.next().then(read),
      return: leave,
      [Symbol.asyncIterator]: () => iterator,
    };
    return iterator;
  };
  return Object.assign(source.pipe(map((data) => decode(data))), { [Symbol.asyncIterator]: iterate });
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
