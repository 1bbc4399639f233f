import type { BusError } from '../errors.js';
import { Holding, type HoldingTerms } from './holding.js';
import type { PartitionWork } from './partition-work.js';
import type { Member, Table } from './records.js';
import { dueReleases, hasShare, type Standing } from './table.js';
import type { WaitingRoom } from './waiting-room.js';

export interface HoldingsTerms extends Omit<HoldingTerms, 'stuck'> {
  /** Subscribes to a partition. */
  open(partition: number): PartitionWork;
}

/** The partitions that one instance has in hand, kept in step with its row of the table. */
export class Holdings {
  /** A lost one stays until it has ended, so that the hooks of one partition never cross. */
  readonly #holdings = new Map<number, Holding>();
  readonly #room: WaitingRoom;
  readonly #terms: HoldingsTerms & HoldingTerms;
  /** Its share, once the table shows all of that as held. */
  #share: readonly number[] | undefined;
  #hasServedShare = false;
  /** Whether the table gives it nothing to serve. */
  #spare = true;

  constructor(room: WaitingRoom, terms: HoldingsTerms) {
    this.#room = room;
    this.#terms = { ...terms, stuck: (partition) => room.refuse([partition]) };
  }

  get held(): number[] {
    const held = [...this.#holdings].filter(([, { stage, lost }]) => stage === 'held' && !lost);
    return held.map(([partition]) => partition).sort((a, b) => a - b);
  }

  get servesAny(): boolean {
    return [...this.#holdings.values()].some(({ serving }) => serving);
  }

  /**
   * Once true, it stays so while partitions come and go, until the lease ends. A partition whose hook
   * fails is left out of account, unless the instance serves no other.
   */
  get servesShare(): boolean {
    this.#checkShare();
    return this.#hasServedShare && (this.#spare || !this.#terms.hooks.lastFailed || this.servesAny);
  }

  progress(partition: number): ReturnType<Standing['progress']> {
    const holding = this.#live(partition);
    if (!holding) return undefined;
    if (holding.stage === 'subscribing') return 'subscribing';
    return holding.busy ? 'busy' : 'quiet';
  }

  /**
   * Any table that shows a partition as ours has an epoch above its last holder's and below its next
   * one's. So it does not matter whether the write that took it was confirmed, or only found later.
   */
  follow(table: Table, own: Member, { leaving, stopping }: { leaving: boolean; stopping: boolean }): void {
    this.#checkShare();
    this.#share = own.gets.length === 0 && hasShare(table, own) ? own.holds : undefined;
    this.#spare = own.holds.length + own.gets.length === 0;
    const coming = new Set(leaving ? [] : own.gets);
    this.#room.refuse(this.#room.partitions.filter((partition) => !coming.has(partition)));
    for (const partition of coming) this.#add(partition);
    for (const partition of own.holds) this.#live(partition)?.take(BigInt(table.epoch));
    // An instance that only meant to stay out keeps what nobody else can take.
    const releases = dueReleases(table, own).filter(({ awaited }) => awaited || stopping);
    for (const { partition, awaited } of releases) this.#live(partition)?.release(awaited);
    const awaited = releases.filter(({ awaited }) => awaited).map(({ partition }) => partition);
    this.#terms.hooks.abandonHung('onAssigned', awaited);
  }

  resumeAll(): void {
    for (const holding of this.#holdings.values()) holding.resume();
  }

  loseAll(reason: BusError): void {
    this.#forgetShare();
    for (const holding of this.#holdings.values()) if (!holding.lost) holding.lose(reason);
    this.#room.refuse();
  }

  /** Like `loseAll`, but the requests that have not started go to the waiting room. */
  suspendAll(reason: BusError): void {
    this.#forgetShare();
    for (const [partition, holding] of this.#holdings) {
      const work = holding.lost ? undefined : holding.suspend(reason);
      if (work) this.#room.add(partition, work, reason);
    }
  }

  async ended(): Promise<void> {
    await Promise.all([...this.#holdings.values()].map(({ ended }) => ended));
  }

  #checkShare(): void {
    const tried = (partition: number): boolean =>
      this.#holdings.get(partition)?.serving === true || this.#terms.hooks.isFailing(partition);
    this.#hasServedShare ||= this.#share?.every(tried) ?? false;
  }

  #forgetShare(): void {
    this.#share = undefined;
    this.#hasServedShare = false;
  }

  #live(partition: number): Holding | undefined {
    const holding = this.#holdings.get(partition);
    return holding?.lost ? undefined : holding;
  }

  #add(partition: number): void {
    if (this.#holdings.has(partition)) return;
    const work = this.#room.take(partition) ?? this.#terms.open(partition);
    const holding = new Holding(partition, work, this.#terms);
    this.#holdings.set(partition, holding);
    void holding.ended.then(() => {
      this.#holdings.delete(partition);
      this.#terms.changed();
    });
  }
}
