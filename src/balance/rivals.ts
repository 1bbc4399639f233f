import type { Table } from './records.js';

/** An instance with a lease on our queue that our table does not list, so far. */
interface Stranger {
  /** Where it keeps its lease. Release 1.1 does not say. */
  place: string | undefined;
  readonly firstHeardAt: number;
  lastHeardAt: number;
  /** When a table that was read after its first notice came back without it. */
  missedAt: number;
}

/** Release 1.1 answers no roll call, but renews a default lease within this time. */
const LISTEN_MS = 1300;
/** A member whose row or bucket has just gone finds that out within this time, and falls silent. */
const DOUBT_MS = 1500;
const FORGET_MS = 60_000;

/** Finds rivals: instances that hold leases on the same queue through another table. It reads only their notices. */
export class Rivals {
  readonly #strangers = new Map<string, Stranger>();
  #members = new Set<string>();
  /** Until then, a newcomer that has heard nobody goes on listening. */
  #listenUntil = Infinity;

  /** A stranger that has kept its lease for a while after we missed it in the table. */
  get found(): Pick<Stranger, 'place'> | undefined {
    return [...this.#strangers.values()].find(
      ({ lastHeardAt, missedAt }) => lastHeardAt > missedAt + DOUBT_MS,
    );
  }

  /** Whether a newcomer has listened for long enough, and has heard nothing suspicious. */
  get allClear(): boolean {
    const now = performance.now();
    const silent = ({ lastHeardAt }: Stranger): boolean => now - lastHeardAt > LISTEN_MS;
    return now >= this.#listenUntil && [...this.#strangers.values()].every(silent);
  }

  /** We hear notices from now on. */
  listening(othersListen: boolean): void {
    this.#listenUntil = Math.min(this.#listenUntil, othersListen ? performance.now() + LISTEN_MS : 0);
  }

  /** Another instance has a lease. */
  heard(id: string, place?: string): void {
    if (this.#members.has(id)) return void (this.#listenUntil = 0);
    const now = performance.now();
    const stranger = this.#strangers.get(id) ?? {
      place,
      firstHeardAt: now,
      lastHeardAt: now,
      missedAt: Infinity,
    };
    stranger.lastHeardAt = now;
    stranger.place ??= place;
    this.#strangers.set(id, stranger);
  }

  /** @param askedAt When the read of this table began. */
  compare({ members }: Table, askedAt: number): void {
    const now = performance.now();
    this.#members = new Set(members.map(({ id }) => id));
    for (const [id, stranger] of this.#strangers) {
      if (this.#members.has(id)) this.#listenUntil = 0;
      if (this.#members.has(id) || now - stranger.lastHeardAt > FORGET_MS) this.#strangers.delete(id);
      else if (stranger.firstHeardAt < askedAt) stranger.missedAt = Math.min(stranger.missedAt, now);
    }
  }
}
