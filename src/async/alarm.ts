import { settledBy, Timer } from './timer.js';
import { nextTurn } from './turns.js';

/**
 * A `Timer` for Node that is never early. It rings only once the sockets have been read, so an answer
 * that came while the process was busy is in time.
 */
export class Alarm extends Timer {
  protected override elapsed(dueAt: number, ring: () => void): void {
    if (performance.now() < dueAt) this.set(dueAt);
    else nextTurn(ring);
  }
}

/** `settledBy`, on an `Alarm`. */
export function waitUntil(dueAt: number, work: Promise<unknown>): Promise<void> {
  return settledBy(dueAt, work, Alarm);
}
