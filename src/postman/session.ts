import { Buffer } from 'node:buffer';
import type { ChannelModel, ConfirmChannel, ConsumeMessage, Options } from 'amqplib';
import { waitUntil } from '../async/alarm.js';
import { deferred, ignore } from '../async/promises.js';
import { BusError } from '../errors.js';
import { SERVER_WAIT_MS } from '../service/lifecycle.js';
import { Gate } from './gate.js';
import type { Settings } from './options.js';
import type { Peers } from './peers.js';
import { Publisher } from './publisher.js';

const CONNECT_TIMEOUT_MS = 10_000;
const HEARTBEAT_SECONDS = 10;
const PRECONDITION_FAILED = 406;
/** Not empty: the broker would take an empty message before it blocks. */
const PROBE = Buffer.of(0);

/** One connection to the broker, with one lasting channel. Whatever goes wrong with either ends both. */
export class Session {
  /** Set by `open`, as is `publisher`. */
  channel!: ConfirmChannel;
  publisher!: Publisher;
  /** Why the session is over, once it is. */
  lost: Error | undefined;
  readonly gate: Gate;
  readonly #over = deferred();
  readonly #socket = new AbortController();
  #connection: ChannelModel | undefined;
  #closed: Promise<void> | undefined;

  /** @param probeQueue A queue of ours whose consumer ignores what it cannot decode. */
  constructor(probeQueue: string) {
    this.gate = new Gate(() => {
      this.publisher.publish(probeQueue, PROBE, { headers: {} }).catch((error: Error) => this.end(error));
    });
  }

  get over(): Promise<void> {
    return this.#over.promise;
  }

  async open(amqp: Peers['amqp'], { url, report }: Settings): Promise<void> {
    const address = new URL(url);
    if (!address.searchParams.has('heartbeat')) address.searchParams.set('heartbeat', `${HEARTBEAT_SECONDS}`);
    const socketOptions = { noDelay: true, timeout: CONNECT_TIMEOUT_MS, signal: this.#socket.signal };
    const connection = (this.#connection = await amqp.connect(address.href, socketOptions));
    const end = (error = new Error('the broker closed the connection')): void => void this.end(error);
    connection.on('error', end).on('close', end);
    connection.on('unblocked', () => this.gate.unblock());
    connection.on('blocked', (reason) => {
      if (this.lost) return;
      this.gate.block(reason);
      report(new BusError('CLOSED', `RabbitMQ takes no messages for now: ${reason}`));
    });
    this.channel = await connection.createConfirmChannel();
    this.channel.on('error', end);
    this.publisher = new Publisher(connection, this.channel, () => this.gate.confirm());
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

  /** Resolves once the connection has closed, and never rejects. The first reason stands. */
  end(reason: Error): Promise<void> {
    this.lost ??= reason;
    this.gate.end();
    this.#over.resolve();
    return (this.#closed ??= this.#close());
  }

  async #close(): Promise<void> {
    const close = async (): Promise<void> => {
      // The connection's own close would overtake the last acknowledgements.
      await this.channel?.close().catch(ignore);
      await this.#connection?.close();
    };
    await waitUntil(performance.now() + SERVER_WAIT_MS, close());
    this.#socket.abort();
  }
}

/** For how long the broker may keep a connection that only we know to be dead. */
export function lingerMs(url: URL): number {
  return 4000 * (Number(url.searchParams.get('heartbeat')) || HEARTBEAT_SECONDS);
}
