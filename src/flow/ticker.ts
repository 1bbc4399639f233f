import { READY } from '../async/promises.js';

export const TICK_MS = 500;
/** Each side of an extended exchange shows that it lives once a second. */
export const TICKS_PER_HEARTBEAT = 2;
/** A peer is lost after five to five and a half seconds of silence. */
export const SILENT_TICKS_LIMIT = 11;

export interface Ticking {
  /** @param linkClear False while our own connection is down, or so queued that a ping outlasts a tick. */
  tick(linkClear: boolean): void;
}

/**
 * One timer for all that is under way on a bus, running only while it has members. Silence is
 * counted in ticks, not on the clock, so that a stall of our own process is not blamed on the peer.
 */
export class Ticker {
  readonly #members = new Set<Ticking>();
  readonly #ping: () => Promise<boolean>;
  #running = false;
  /** How the last ping went, or nothing while it is out. */
  #answered: boolean | undefined = true;

  /** @param ping Resolves to true after a round trip to the server. */
  constructor(ping: () => Promise<boolean>) {
    this.#ping = ping;
  }

  add(member: Ticking): void {
    this.#members.add(member);
    if (!this.#running) this.#schedule();
  }

  delete(member: Ticking): void {
    this.#members.delete(member);
  }

  /** The promise makes a test's fake clock, wound on in one step, count as a stall too. */
  #schedule(): void {
    this.#running = this.#members.size > 0;
    if (this.#running) setTimeout(() => void READY.then(() => this.#tick()), TICK_MS).unref();
  }

  #tick(): void {
    this.#schedule();
    const answered = this.#answered;
    for (const member of [...this.#members]) member.tick(answered === true);
    if (answered === undefined || this.#members.size === 0) return;
    this.#answered = undefined;
    void this.#ping().then((result) => (this.#answered = result));
  }
}
