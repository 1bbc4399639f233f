import { randomUUID } from 'node:crypto';
import { waitUntil } from '../async/alarm.js';
import { deferred, ignore } from '../async/promises.js';
import { BusError, messageOf } from '../errors.js';
import type { Settings } from './options.js';
import type { Peers } from './peers.js';
import { Session } from './session.js';

const REDIAL_MS = 1000;
/** Calls that have waited this long are not just waiting for a round trip. */
const PATIENCE_MS = 1000;

/** Keeps a session open: after the first, it dials once a second for as long as the broker is away. */
export class Broker {
  /** The same after a reconnect, so that an answer which outlives the outage still arrives. */
  readonly responseQueue = `postman.resp.${randomUUID()}`;
  readonly #amqp: Peers['amqp'];
  readonly #settings: Settings;
  readonly #setUp: (session: Session) => Promise<void>;
  readonly #closed = deferred();
  readonly #waiting = new Set<(session: Session) => void>();
  /** The latest session, which may be lost or still opening. */
  #session = new Session(this.responseQueue);
  #dialledAt = 0;
  #probedAt = 0;
  #probing = false;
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

  /** Whether there is no connection, or the broker has stopped answering. */
  get isAway(): boolean {
    if (!this.#ready || this.#session.lost) return true;
    return this.#probing && performance.now() > this.#probedAt + PATIENCE_MS;
  }

  /** Calls `use` once there is a session whose gate is known to be open or blocked. Returns a function that withdraws it. */
  whenReady(use: (session: Session) => void): () => void {
    this.#waiting.add(use);
    this.#serveWaiting();
    return () => void this.#waiting.delete(use);
  }

  close(): Promise<void> {
    this.#closing = true;
    this.#closed.resolve();
    return this.#session.end(new BusError('CLOSED', 'the bridge is closed'));
  }

  #serveWaiting(): void {
    const session = this.#session;
    if (!this.#ready || this.#probing || this.#waiting.size === 0) return;
    // A user who may not publish would gain nothing by waiting for the next session.
    if (session.lost && !isRefusal(session.lost)) return;
    if (session.gate.known) {
      const waiting = [...this.#waiting];
      this.#waiting.clear();
      for (const use of waiting) use(session);
      return;
    }
    this.#probing = true;
    this.#probedAt = performance.now();
    void session.gate.learn().then(() => {
      this.#probing = false;
      this.#serveWaiting();
    });
  }

  async #dial(): Promise<void> {
    const { url } = this.#settings;
    const session = (this.#session = new Session(this.responseQueue));
    this.#dialledAt = performance.now();
    this.#ready = false;
    try {
      await session.open(this.#amqp, this.#settings);
      await this.#setUp(session);
    } catch (cause) {
      const code = isRefusal(cause) ? 'PERMISSION' : 'CLOSED';
      const error = new BusError(code, `cannot connect to RabbitMQ at ${url.host}: ${messageOf(cause)}`, {
        cause,
      });
      await session.end(error);
      throw error;
    }
    this.#ready = true;
    this.#serveWaiting();
  }

  async #stayConnected(): Promise<void> {
    const { report } = this.#settings;
    let lastRefusal = '';
    for (;;) {
      await this.#session.over;
      if (this.#closing) return;
      const cause = this.#session.lost as Error;
      // An outage is told once, and so is each new reason for which it goes on.
      if (this.#ready)
        report(new BusError('CLOSED', `lost RabbitMQ, redialling: ${messageOf(cause)}`, { cause }));
      else if (messageOf(cause) !== lastRefusal) report(cause);
      lastRefusal = messageOf(cause);
      await this.#session.end(cause);
      await waitUntil(this.#dialledAt + REDIAL_MS, this.#closed.promise);
      if (this.#closing) return;
      await this.#dial().catch(ignore);
    }
  }
}

function isRefusal(error: unknown): boolean {
  return /ACCESS.REFUSED/.test(messageOf(error));
}
