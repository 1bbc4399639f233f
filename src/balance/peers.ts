import type { Bucket } from './bucket.js';
import { renewalInterval, takeoverDelay } from './lease.js';
import { Loop } from './loop.js';
import { decodeLease, encodeLease, leaseKey, type Member } from './records.js';

interface Peer {
  readonly member: Member;
  /** Of its lease, as last read or announced. */
  revision: number | undefined;
  /** When we learnt of that revision, on our own clock: no two clocks are ever compared. */
  since: number;
  /** While JetStream is away nobody can renew. So once it is back, the member has until then to do it. */
  sparedUntil: number;
  nextLook: number;
  renewing: boolean;
  ended: boolean;
}

const MAX_LOOK_INTERVAL_MS = 1000;

/**
 * Watches the leases of the other members, and ends one that has stayed the same for its whole
 * length. That is a compare-and-set too, so it fails if a renewal was missed, and no renewal can follow it.
 */
export class Peers {
  readonly #bucket: Bucket;
  readonly #queue: string;
  readonly #events: { changed(): void; failed(error: unknown): void };
  readonly #loop = new Loop(() => this.#step());
  #peers = new Map<string, Peer>();

  constructor(bucket: Bucket, queue: string, events: { changed(): void; failed(error: unknown): void }) {
    this.#bucket = bucket;
    this.#queue = queue;
    this.#events = events;
  }

  /** Whether any of them has been seen to renew. */
  get anyRenewing(): boolean {
    return [...this.#peers.values()].some(({ renewing }) => renewing);
  }

  hasEnded(id: string): boolean {
    return this.#peers.get(id)?.ended ?? false;
  }

  /** When we last learnt of a member's renewal, on the `performance.now()` clock. */
  lastRenewal(id: string): number | undefined {
    const peer = this.#peers.get(id);
    return peer?.revision === undefined ? undefined : peer.since;
  }

  /** Watches these and no others. */
  watch(members: readonly Member[]): void {
    const known = this.#peers;
    const unseen = {
      revision: undefined,
      since: 0,
      sparedUntil: 0,
      nextLook: 0,
      renewing: false,
      ended: false,
    };
    this.#peers = new Map(
      members.map((member) => [member.id, known.get(member.id) ?? { member, ...unseen }]),
    );
    if (members.some(({ id }) => !known.has(id))) this.#loop.wake();
  }

  /** Takes a member's word for a renewal, which saves reading its lease. */
  heard(id: string, revision: number): void {
    const peer = this.#peers.get(id);
    if (peer) note(peer, revision);
  }

  stop(): void {
    this.#loop.stop();
  }

  async #step(): Promise<number> {
    const watched = (): Peer[] => [...this.#peers.values()].filter(({ ended }) => !ended);
    const due = watched().filter(({ nextLook }) => nextLook <= performance.now());
    await Promise.all(due.map((peer) => this.#look(peer).catch((error) => this.#failed(peer, error))));
    return Math.min(...watched().map(({ nextLook }) => nextLook));
  }

  #failed(peer: Peer, error: unknown): void {
    peer.sparedUntil = performance.now() + 2 * this.#bucket.timeoutMs;
    this.#events.failed(error);
  }

  async #look(peer: Peer): Promise<void> {
    const { id, slot, leaseMs } = peer.member;
    peer.nextLook = performance.now() + Math.min(renewalInterval(leaseMs), MAX_LOOK_INTERVAL_MS);
    const key = leaseKey(this.#queue, slot);
    const { value, revision } = await this.#bucket.read(key);
    const record = value === '' ? undefined : decodeLease(value);
    if (record?.id !== id || !record.ended) {
      note(peer, revision);
      const takeoverAt = Math.max(peer.since + takeoverDelay(leaseMs), peer.sparedUntil);
      peer.nextLook = Math.min(peer.nextLook, takeoverAt);
      if (performance.now() < takeoverAt) return;
      peer.nextLook = performance.now() + renewalInterval(Math.min(leaseMs, MAX_LOOK_INTERVAL_MS));
      if (!(await this.#bucket.replace(key, revision, encodeLease({ id, ended: true })))) return;
    }
    peer.ended = true;
    this.#events.changed();
  }
}

function note(peer: Peer, revision: number): void {
  if (revision === peer.revision) return;
  peer.renewing = peer.revision !== undefined;
  peer.revision = revision;
  peer.since = performance.now();
  peer.nextLook = peer.since + 1.5 * renewalInterval(peer.member.leaseMs);
}
