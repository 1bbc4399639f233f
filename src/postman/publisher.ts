import type { Buffer } from 'node:buffer';
import type { ChannelModel, ConfirmChannel, Message, Options } from 'amqplib';
import { ignore, READY } from '../async/promises.js';

/** A queue refuses a message if it is full and set to `reject-publish`. */
export type Receipt = 'queued' | 'no queue' | 'refused' | 'too large';

export interface Envelope {
  readonly headers: Record<string, unknown>;
  readonly correlationId?: string;
  /** When the message is of no more use, on the `performance.now()` clock. */
  readonly expiry?: number;
}

const MAX_EXPIRATION_MS = 2 ** 31 - 1;
/** How amqplib tells a negative confirmation from a channel that has closed. */
const NACKED = 'message nacked';
const OVER_SIZE_LIMIT = /message size \d+ is larger than/;

/**
 * Publishes with confirmation. The broker does not say how large a message may be, and closes the
 * channel of one that is too large. So a message larger than any before it gets a channel of its own.
 */
export class Publisher {
  readonly #connection: ChannelModel;
  readonly #channel: ConfirmChannel;
  readonly #onConfirmed: () => void;
  readonly #returned = new Set<unknown>();
  #published = 0;
  /** Starts at a size that any usable broker takes. */
  #largestTaken = 1024;
  #smallestRefused = Infinity;
  /** They go one by one, as each may settle those behind it. */
  #trials: Promise<void> = READY;

  constructor(connection: ChannelModel, channel: ConfirmChannel, onConfirmed: () => void) {
    this.#connection = connection;
    this.#channel = this.#watchReturns(channel);
    this.#onConfirmed = onConfirmed;
  }

  /** Resolves once the broker has decided on the message. Rejects if the session ends first. */
  async publish(queue: string, content: Buffer, envelope: Envelope): Promise<Receipt> {
    if (content.length > this.#largestTaken) {
      const trial = this.#trials.then(() => this.#trySize(queue, content, envelope));
      this.#trials = trial.then(ignore, ignore);
      const receipt = await trial;
      if (receipt) return receipt;
    }
    return this.#send(this.#channel, queue, content, envelope);
  }

  /** Sends nothing, and gives `undefined`, if the size has turned out to be safe meanwhile. */
  async #trySize(queue: string, content: Buffer, envelope: Envelope): Promise<Receipt | undefined> {
    if (content.length <= this.#largestTaken) return undefined;
    if (content.length >= this.#smallestRefused) return 'too large';
    const spare = this.#watchReturns(await this.#connection.createConfirmChannel());
    let refusal: Error | undefined;
    spare.on('error', (error: Error) => (refusal = error));
    try {
      const receipt = await this.#send(spare, queue, content, envelope);
      this.#largestTaken = content.length;
      spare.close().catch(ignore);
      return receipt;
    } catch (error) {
      if (!refusal || !OVER_SIZE_LIMIT.test(refusal.message)) throw refusal ?? error;
      this.#smallestRefused = content.length;
      return 'too large';
    }
  }

  #send(channel: ConfirmChannel, queue: string, content: Buffer, envelope: Envelope): Promise<Receipt> {
    const { expiry = Infinity, ...properties } = envelope;
    const ttl = expiry - performance.now();
    const messageId = String(++this.#published);
    const options: Options.Publish = {
      ...properties,
      contentType: 'application/octet-stream',
      persistent: true,
      mandatory: true,
      messageId,
      expiration: ttl > MAX_EXPIRATION_MS ? undefined : Math.max(Math.ceil(ttl), 1),
    };
    return new Promise((resolve, reject) => {
      channel.sendToQueue(queue, content, options, (error: Error | null) => {
        if (error && error.message !== NACKED) return reject(error);
        this.#onConfirmed();
        // The broker returns a message before it confirms it.
        resolve(this.#returned.delete(messageId) ? 'no queue' : error ? 'refused' : 'queued');
      });
    });
  }

  #watchReturns(channel: ConfirmChannel): ConfirmChannel {
    return channel.on('return', ({ properties }: Message) => this.#returned.add(properties.messageId));
  }
}
