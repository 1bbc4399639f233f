import type { ConsumeMessage } from 'amqplib';
import { setTimeout as sleep } from 'node:timers/promises';
import { waitUntil } from '../async/alarm.js';
import { InFlight } from '../async/in-flight.js';
import { ignore, READY } from '../async/promises.js';
import { pace, timeIsLongUp } from '../async/scheduler.js';
import { freshScope } from '../async/scope.js';
import { StatusError } from '../errors.js';
import { SERVER_WAIT_MS } from '../service/lifecycle.js';
import { Arrivals } from './arrivals.js';
import { Delivery, GO_WORK_MS, type DeliveryHost } from './delivery.js';
import { requestQueues } from './protocol.js';
import { lingerMs, type Session } from './session.js';

const SAMPLE_MS = 1000;

interface Consumer {
  readonly session: Session;
  tag: string;
}

/** Consumes the request queues of one service. */
export class Callee {
  readonly #host: DeliveryHost;
  readonly #deliveries = new InFlight<Delivery>();
  #consumers: Consumer[] = [];
  /** Counts the sessions before this one. */
  #reconnects = -1;
  #lastStart = READY;
  #closing = false;

  constructor(host: DeliveryHost) {
    this.#host = host;
  }

  async attach(session: Session): Promise<void> {
    const { service, prefetch } = this.#host.settings;
    this.#consumers = [];
    this.#reconnects++;
    // The broker hands these requests out again, so their answers can no longer count.
    void session.over.then(() => this.#abortAll(new StatusError(503, 'the broker has gone')));
    await session.channel.prefetch(prefetch);
    for (const queue of requestQueues(service)) if (!this.#closing) await this.#consume(session, queue);
  }

  /** Takes no more requests. Those that are still running at `deadline` are answered with 503. */
  async close(deadline: number): Promise<void> {
    this.#closing = true;
    const cancels = this.#consumers.splice(0).map(({ session, tag }) => session.channel.cancel(tag));
    await waitUntil(performance.now() + SERVER_WAIT_MS, Promise.allSettled(cancels));
    await waitUntil(deadline, this.#deliveries.emptied());
    this.#abortAll(new StatusError(503, 'the service is shutting down'));
    await waitUntil(performance.now() + SERVER_WAIT_MS, this.#deliveries.emptied());
  }

  async #consume(session: Session, queue: string): Promise<void> {
    await session.declare(queue);
    const at = performance.now();
    const { messageCount, consumerCount } = await session.channel.checkQueue(queue);
    // Live instances keep a backlog from growing older than this. One that nobody serves has any age.
    const arrivals = new Arrivals(consumerCount > 0 ? at - GO_WORK_MS + SAMPLE_MS : -Infinity);
    arrivals.sample(at, messageCount);

    const take = (message: ConsumeMessage): void => {
      const earliest = arrivals.next();
      const source = { session, queue, earliest: message.fields.redelivered ? -Infinity : earliest };
      this.#start(new Delivery(this.#host, source, message));
    };
    // One of the other consumers may be our own dead one, which would swallow its share of the requests.
    const priority = consumerCount > 0 ? this.#reconnects : 0;
    const consumer = { session, tag: await session.consume(queue, priority > 0 ? { priority } : {}, take) };
    this.#consumers.push(consumer);
    if (priority > 0) this.#giveUpPriority(consumer, queue, take).catch(ignore);
    this.#keepSampling(session, queue, arrivals).catch(ignore);
  }

  /** In the order of arrival, each in an async context of its own. */
  #start(delivery: Delivery): void {
    this.#deliveries.add(delivery);
    this.#lastStart = this.#lastStart.then(async () => {
      if (timeIsLongUp()) await pace();
      void freshScope()
        .runInAsyncScope(() => delivery.run())
        .finally(() => this.#deliveries.delete(delivery));
    });
  }

  /** Takes an equal share again, once the broker has had time to drop a dead connection. */
  async #giveUpPriority(
    consumer: Consumer,
    queue: string,
    take: (message: ConsumeMessage) => void,
  ): Promise<void> {
    const { session, tag } = consumer;
    await waitUntil(performance.now() + lingerMs(this.#host.settings.url), session.over);
    if (this.#closing || session.lost) return;
    consumer.tag = await session.consume(queue, {}, take);
    await session.channel.cancel(this.#closing ? consumer.tag : tag);
  }

  /** Ends with the session. Stops at a close, as asking for the deleted queue would end the session. */
  async #keepSampling({ channel }: Session, queue: string, arrivals: Arrivals): Promise<void> {
    for (;;) {
      await sleep(SAMPLE_MS, undefined, { ref: false });
      if (this.#closing) return;
      const at = performance.now();
      // The second answer cannot overtake deliveries that had left the queue before the first.
      const [{ messageCount }] = await Promise.all([channel.checkQueue(queue), channel.checkQueue(queue)]);
      arrivals.sample(at, messageCount);
    }
  }

  #abortAll(reason: StatusError): void {
    for (const delivery of this.#deliveries.list()) delivery.abort(reason);
  }
}
