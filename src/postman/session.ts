import type { Buffer } from 'node:buffer';
import type { ChannelModel, ConfirmChannel, ConsumeMessage, Message, Options } from 'amqplib';
import { waitUntil } from '../async/alarm.js';
import { deferred, ignore } from '../async/promises.js';
import { SERVER_WAIT_MS } from '../service/lifecycle.js';
import type { Peers } from './peers.js';

const CONNECT_TIMEOUT_MS = 10_000;
const HEARTBEAT_SECONDS = '10';
const PRECONDITION_FAILED = 406;
const MAX_EXPIRATION_MS = 2 ** 31 - 1;

/** How amqplib tells a negative confirmation from a channel that has closed. */
const NACKED = 'message nacked';

/** A queue refuses a message if it is full and set to `reject-publish`. */
export type Receipt = 'queued' | 'no queue' | 'refused';

export interface Envelope {
  readonly headers: Record<string, unknown>;
  readonly correlationId?: string;
  /** How long the message may wait in its queue. */
  readonly ttl?: number;
}

/** One connection to the broker with one channel. Whatever goes wrong with either ends both. */
export class Session {
  /** Set by `open`. */
  channel!: ConfirmChannel;
  /** Why the session is over, once it is. */
  lost: Error | undefined;
  readonly #over = deferred();
  readonly #socket = new AbortController();
  readonly #returned = new Set<unknown>();
  #connection: ChannelModel | undefined;
  #published = 0;

  get over(): Promise<void> {
    return this.#over.promise;
  }

  async open(amqp: Peers['amqp'], url: URL): Promise<void> {
    const address = new URL(url);
    if (!address.searchParams.has('heartbeat')) address.searchParams.set('heartbeat', HEARTBEAT_SECONDS);
    const socketOptions = { noDelay: true, timeout: CONNECT_TIMEOUT_MS, signal: this.#socket.signal };
    const connection = (this.#connection = await amqp.connect(address.href, socketOptions));
    const end = (error = new Error('the broker closed the connection')): void => void this.end(error);
    connection.on('error', end).on('close', end);
    this.channel = await connection.createConfirmChannel();
    this.channel.on('error', end);
    this.channel.on('return', ({ properties }: Message) => this.#returned.add(properties.messageId));
  }

  /** Declares a queue as Go does. One that another implementation has declared otherwise is taken as it is. */
  async declare(queue: string): Promise<void> {
    const spare = await (this.#connection as ChannelModel).createChannel();
    try {
      await spare.on('error', ignore).assertQueue(queue, { durable: true, autoDelete: true });
      await spare.close();
    } catch (error) {
      if ((error as { code?: unknown }).code !== PRECONDITION_FAILED) throw error;
    }
  }

  /** Resolves to the consumer's tag. */
  async consume(
    queue: string,
    options: Options.Consume,
    take: (message: ConsumeMessage) => void,
  ): Promise<string> {
    const onMessage = (message: ConsumeMessage | null): void =>
      message ? take(message) : void this.end(new Error(`the queue ${queue} was deleted`));
    return (await this.channel.consume(queue, onMessage, options)).consumerTag;
  }

  /** Resolves once the broker has decided on the message. Rejects if the session ends first. */
  publish(queue: string, content: Buffer, { ttl = Infinity, ...envelope }: Envelope): Promise<Receipt> {
    const messageId = String(++this.#published);
    const options: Options.Publish = {
      ...envelope,
      contentType: 'application/octet-stream',
      persistent: true,
      mandatory: true,
      messageId,
      expiration: ttl > MAX_EXPIRATION_MS ? undefined : Math.max(Math.ceil(ttl), 1),
    };
    return new Promise((resolve, reject) => {
      // The broker returns a message before it confirms it.
      this.channel.sendToQueue(queue, content, options, (error: Error | null) => {
        if (!error) resolve(this.#returned.delete(messageId) ? 'no queue' : 'queued');
        else if (error.message === NACKED) resolve('refused');
        else reject(error);
      });
    });
  }

  /** Never rejects. */
  async end(reason: Error): Promise<void> {
    if (this.lost) return;
    this.lost = reason;
    this.#over.resolve();
    const close = async (): Promise<void> => {
      // The connection's own close would overtake the last acknowledgements.
      await this.channel?.close().catch(ignore);
      await this.#connection?.close();
    };
    await waitUntil(performance.now() + SERVER_WAIT_MS, close());
    this.#socket.abort();
  }
}
