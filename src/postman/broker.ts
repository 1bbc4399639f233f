import { waitUntil } from '../async/alarm.js';
import { deferred, ignore } from '../async/promises.js';
import { BusError, messageOf } from '../errors.js';
import type { Settings } from './options.js';
import type { Peers } from './peers.js';
import { Session } from './session.js';

const REDIAL_MS = 1000;

/** Keeps a session open: after the first, it redials every second for as long as the broker is away. */
export class Broker {
  readonly #amqp: Peers['amqp'];
  readonly #settings: Settings;
  readonly #setUp: (session: Session) => Promise<void>;
  readonly #closed = deferred();
  readonly #waiting = new Set<(session: Session) => void>();
  /** The latest session, which may be lost or still opening. */
  #session = new Session();
  #ready = false;
  #closing = false;

  /** @param setUp Declares and consumes what a new session needs. */
  constructor(amqp: Peers['amqp'], settings: Settings, setUp: (session: Session) => Promise<void>) {
    this.#amqp = amqp;
    this.#settings = settings;
    this.#setUp = setUp;
  }

  /** Throws `CLOSED` or `PERMISSION`. */
  async connect(): Promise<void> {
    await this.#dial();
    void this.#stayConnected();
  }

  /** Calls `use` now, or once the broker is back. Returns a function that withdraws it. */
  whenReady(use: (session: Session) => void): () => void {
    if (this.#ready && !this.#session.lost) use(this.#session);
    else this.#waiting.add(use);
    return () => void this.#waiting.delete(use);
  }

  close(): Promise<void> {
    this.#closing = true;
    this.#closed.resolve();
    return this.#session.end(new BusError('CLOSED', 'the bridge is closed'));
  }

  async #dial(): Promise<void> {
    const { url } = this.#settings;
    const session = (this.#session = new Session());
    this.#ready = false;
    try {
      await session.open(this.#amqp, url);
      await this.#setUp(session);
    } catch (cause) {
      const code = /ACCESS.REFUSED/.test(messageOf(cause)) ? 'PERMISSION' : 'CLOSED';
      const error = new BusError(code, `cannot connect to RabbitMQ at ${url.host}: ${messageOf(cause)}`, {
        cause,
      });
      await session.end(error);
      throw error;
    }
    this.#ready = true;
    const waiting = [...this.#waiting];
    this.#waiting.clear();
    for (const use of waiting) use(session);
  }

  async #stayConnected(): Promise<void> {
    const { report } = this.#settings;
    let lastRefusal = '';
    for (;;) {
      await this.#session.over;
      if (this.#closing) return;
      const cause = this.#session.lost;
      // An outage is told once, and so is each new reason for which it goes on.
      if (this.#ready)
        report(new BusError('CLOSED', `lost RabbitMQ, redialling: ${messageOf(cause)}`, { cause }));
      else if (messageOf(cause) !== lastRefusal) report(cause);
      lastRefusal = messageOf(cause);
      await waitUntil(performance.now() + REDIAL_MS, this.#closed.promise);
      if (this.#closing) return;
      await this.#dial().catch(ignore);
    }
  }
}
