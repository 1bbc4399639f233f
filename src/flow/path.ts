/** A link has to carry this within a few seconds, or the heartbeats behind it come too late. */
const START_BYTES = 128 * 1024;
const MIN_BYTES = 32 * 1024;
/** The most on a link without delay; a longer round trip adds what it takes to fill it. */
const LOCAL_BYTES = 1024 * 1024;
const BYTES_PER_MS = 100_000;
const MAX_BYTES = 16 * 1024 * 1024;
/** The window shrinks while frames wait in queues for longer than this. */
const QUEUE_MS = 100;

/** On a slow link, a longer message would hold up the heartbeats and receipts of the flows beside it. */
export const LONG_MESSAGE_BYTES = 64 * 1024;

/** Where a frame stands among all that were published to its peer. */
export interface Place {
  readonly offset: number;
  /** Set if its receipt is wanted at once. */
  readonly askedAt: number | undefined;
}

interface Waiter {
  pump(): void;
}

/**
 * The way to one peer, whose window of bytes in flight is shared by all flows to it. The window
 * follows the link's speed, so that queues stay too short to overrun the server or hold up
 * heartbeats and short calls. NATS keeps order, so a receipt also accounts for all frames before it.
 */
export class Path {
  #windowBytes = START_BYTES;
  #published = 0;
  #arrived = 0;
  #askedUpTo = 0;
  #shortestTrip = Infinity;
  readonly #waiting = new Set<Waiter>();
  #turn: Waiter | undefined;
  #waking = false;

  /** If not, `flow` is pumped when its turn comes. Flows take turns by the frame. */
  admits(flow: Waiter): boolean {
    if (this.#hasRoom && (this.#waiting.size === 0 || this.#turn === flow)) return true;
    this.#waiting.add(flow);
    return false;
  }

  publish(size: number): Place {
    this.#turn = undefined;
    const offset = (this.#published += size);
    if (this.#hasRoom && (offset - this.#askedUpTo) * 4 < this.#windowBytes)
      return { offset, askedAt: undefined };
    this.#askedUpTo = offset;
    return { offset, askedAt: performance.now() };
  }

  /** A receipt has come for a frame that asked for one. */
  measure(askedAt: number): void {
    const trip = performance.now() - askedAt;
    const shortest = (this.#shortestTrip = Math.min(this.#shortestTrip, trip));
    const wanted = this.#windowBytes * (trip - shortest > QUEUE_MS ? 0.75 : 1.125);
    this.#windowBytes = Math.max(
      MIN_BYTES,
      Math.min(wanted, LOCAL_BYTES + shortest * BYTES_PER_MS, MAX_BYTES),
    );
  }

  /** All up to `offset` has arrived or is lost. */
  clear(offset: number): void {
    this.#arrived = Math.max(this.#arrived, offset);
    if (this.#waking) return;
    this.#waking = true;
    for (const flow of this.#waiting) {
      if (!this.#hasRoom) break;
      this.#waiting.delete(flow);
      (this.#turn = flow).pump();
    }
    this.#turn = undefined;
    this.#waking = false;
  }

  leave(flow: Waiter): void {
    this.#waiting.delete(flow);
  }

  get #hasRoom(): boolean {
    return this.#published - this.#arrived < this.#windowBytes;
  }
}

/** The paths of one bus by peer, each for as long as a flow uses it. */
export class Paths {
  readonly #open = new Map<string, { path: Path; flows: number; inbox: string | undefined }>();

  /** Whether an answer of many messages is under way to such an inbox, so that permissions seem to allow one. */
  leadTo(inbox: string): boolean {
    for (const entry of this.#open.values()) if (entry.inbox === inbox) return true;
    return false;
  }

  /** @param inbox For an answer: the kind of inbox that it goes to. */
  join(peer: string, inbox?: string): Path {
    const entry = this.#open.get(peer) ?? { path: new Path(), flows: 0, inbox };
    if (entry.flows++ === 0) this.#open.set(peer, entry);
    return entry.path;
  }

  leave(peer: string): void {
    if (--this.#open.get(peer)!.flows === 0) this.#open.delete(peer);
  }
}
