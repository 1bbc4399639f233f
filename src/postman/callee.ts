import { setTimeout as sleep } from 'node:timers/promises';
import { waitUntil } from '../async/alarm.js';
import { InFlight } from '../async/in-flight.js';
import { ignore } from '../async/promises.js';
import { StatusError } from '../errors.js';
import { SERVER_WAIT_MS } from '../service/lifecycle.js';
import { Arrivals } from './arrivals.js';
import { Delivery, GO_WORK_MS, type DeliveryHost } from './delivery.js';
import { requestQueues } from './protocol.js';
import type { Session } from './session.js';

const SAMPLE_MS = 1000;

/** Consumes the request queues of one service. */
export class Callee {
  readonly #host: DeliveryHost;
  readonly #deliveries = new InFlight<Delivery>();
  #consumers: { session: Session; tag: string }[] = [];
  #closing = false;

  constructor(host: DeliveryHost) {
    this.#host = host;
  }

  async attach(session: Session): Promise<void> {
    const { service, prefetch } = this.#host.settings;
    this.#consumers = [];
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

    const tag = await session.consume(queue, {}, (message) => {
      const earliest = arrivals.next();
      const source = { session, queue, earliest: message.fields.redelivered ? -Infinity : earliest };
      const delivery = new Delivery(this.#host, source, message);
      this.#deliveries.add(delivery);
      void delivery.run().finally(() => this.#deliveries.delete(delivery));
    });
    this.#consumers.push({ session, tag });
    this.#keepSampling(session, queue, arrivals).catch(ignore);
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
