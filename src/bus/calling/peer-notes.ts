/** How long a slow answer to a request that nobody had claimed is remembered. */
const SLOW_PEER_MS = 60_000;
/** How long a large body is retried at a partition that has never taken one, in case its service is just starting. */
const LARGE_BODY_PATIENCE_MS = 2000;

/** What a bus has learnt of those whom it calls. Go and 1.0 services never say what they are. */
export class PeerNotes {
  readonly #slowest = new Map<string, { readonly ticks: number; readonly until: number }>();
  /** By subject: since when nobody has taken a large body, or `Infinity` once somebody has. */
  readonly #largeBodiesUntakenSince = new Map<string, number>();
  readonly #openStreams = new Map<string, number>();
  readonly #withoutUploads = new Set<string>();

  answeredSlowly(subject: string, ticks: number): void {
    if (ticks >= this.#slowestTicks(subject))
      this.#slowest.set(subject, { ticks, until: performance.now() + SLOW_PEER_MS });
  }

  /**
   * Whether an unclaimed request of this age is more likely waiting in a peer's backlog than lost.
   * That has to end, since one stalled link makes a service of ours look just as slow.
   */
  mayBeInBacklog(subject: string, ticks: number): boolean {
    return ticks < 2 * this.#slowestTicks(subject);
  }

  #slowestTicks(subject: string): number {
    const slowest = this.#slowest.get(subject);
    return slowest && performance.now() < slowest.until ? slowest.ticks : 0;
  }

  tookUpload(subject: string): void {
    this.#largeBodiesUntakenSince.set(subject, Infinity);
  }

  /** Nobody has taken a large body. Returns whether that may change by itself. */
  mayYetTakeLargeBody(subject: string): boolean {
    const now = performance.now();
    const since = this.#largeBodiesUntakenSince.get(subject) ?? now;
    this.#largeBodiesUntakenSince.set(subject, since);
    return now < since + LARGE_BODY_PATIENCE_MS;
  }

  countStream(queue: string, change: 1 | -1): void {
    this.#openStreams.set(queue, (this.#openStreams.get(queue) ?? 0) + change);
  }

  takesNoUploads(queue: string): void {
    this.#withoutUploads.add(queue);
  }

  /** On a slow link, one long message would hold up the receipts that keep these streams alive. */
  prefersFrames(queue: string): boolean {
    return (this.#openStreams.get(queue) ?? 0) > 0 && !this.#withoutUploads.has(queue);
  }
}
