import { InFlight } from '../async/in-flight.js';

export const TICK_MS = 500;
/** Each side of an extended exchange shows that it lives once a second. */
export const TICKS_PER_HEARTBEAT = 2;
/** A peer is lost after five to five and a half seconds of silence. */
export const SILENT_TICKS_LIMIT = 11;

export interface Ticking {
  tick(): void;
}

/**
 * One interval for all open streams, running only while there are any. Silence is counted in
 * ticks, not on the clock, so that a stall of our own process is not blamed on the peer.
 */
export class Ticker {
  readonly #members = new InFlight<Ticking>();
  #interval: NodeJS.Timeout | undefined;

  add(member: Ticking): void {
    this.#members.add(member);
    this.#interval ??= setInterval(() => this.#members.list().forEach((each) => each.tick()), TICK_MS);
  }

  delete(member: Ticking): void {
    this.#members.delete(member);
    if (this.#members.size > 0) return;
    clearInterval(this.#interval);
    this.#interval = undefined;
  }
}
