import type { Presence } from './notices.js';
import type { Table } from './records.js';

/** An instance with a lease on our queue that our table does not list, so far. */
interface Stranger {
  /** Its latest answer to a roll call of ours. Release 1.1 gives none. */
  answer: Presence | undefined;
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
  #origin = '';
  #since = Date.now();

  /** A stranger that has kept its lease for a while after we missed it in the table. */
  get found(): Pick<Stranger, 'answer'> | undefined {
    const rivals = [...this.#strangers.values()].filter(isRival);
    return rivals.find(({ answer }) => answer) ?? rivals[0];
  }

  /** Which table is ours, and since when it has been served. Members take that time over from each other. */
  get seniority(): { origin: string; since: number } {
    return { origin: this.#origin, since: this.#since };
  }

  /**
   * Whether the answer is a rival's whose table comes before ours. Both sides compare the same two
   * numbers, so one of them stays however their clocks differ.
   */
  outranksUs({ id, origin, since }: Presence): boolean {
    const stranger = this.#strangers.get(id);
    if (!stranger || !isRival(stranger) || since === undefined || origin === this.#origin) return false;
    return since === this.#since ? origin < this.#origin : since < this.#since;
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
  heard(id: string, answer?: Presence): void {
    if (this.#members.has(id)) return this.#heardMember(answer);
    const now = performance.now();
    const stranger = this.#strangers.get(id) ?? {
      answer,
      firstHeardAt: now,
      lastHeardAt: now,
      missedAt: Infinity,
    };
    stranger.lastHeardAt = now;
    stranger.answer = answer ?? stranger.answer;
    this.#strangers.set(id, stranger);
  }

  /** @param askedAt When the read of this table began. */
  compare({ members, origin }: Table, askedAt: number): void {
    this.#origin = origin;
    const now = performance.now();
    this.#members = new Set(members.map(({ id }) => id));
    for (const [id, stranger] of this.#strangers) {
      if (this.#members.has(id)) this.#heardMember(stranger.answer);
      if (this.#members.has(id) || now - stranger.lastHeardAt > FORGET_MS) this.#strangers.delete(id);
      else if (stranger.firstHeardAt < askedAt) stranger.missedAt = Math.min(stranger.missedAt, now);
    }
  }

  #heardMember(answer: Presence | undefined): void {
    this.#listenUntil = 0;
    this.#since = Math.min(this.#since, answer?.since ?? Infinity);
  }
}

function isRival({ lastHeardAt, missedAt }: Stranger): boolean {
  return lastHeardAt > missedAt + DOUBT_MS;
}
