import type { BusError } from '../errors.js';
import type { Member, Table } from './records.js';
import { dueReleases, type Standing } from './table.js';
import type { Tenure } from './tenure.js';

/** The tenures of one instance, kept in step with its row of the table. */
export class Holdings {
  /** A lost one stays until it has ended, so that the hooks of one partition never cross. */
  readonly #tenures = new Map<number, Tenure>();
  readonly #begin: (partition: number) => Tenure;
  readonly #changed: () => void;

  constructor(begin: (partition: number) => Tenure, changed: () => void) {
    this.#begin = begin;
    this.#changed = changed;
  }

  get held(): number[] {
    const held = [...this.#tenures].filter(([, { stage, lost }]) => stage === 'held' && !lost);
    return held.map(([partition]) => partition).sort((a, b) => a - b);
  }

  progress(partition: number): ReturnType<Standing['progress']> {
    const tenure = this.#live(partition);
    if (!tenure) return undefined;
    if (tenure.stage === 'subscribing') return 'subscribing';
    return tenure.busy ? 'busy' : 'quiet';
  }

  /**
   * Any table that shows a partition as ours has an epoch above its last holder's and below its next
   * one's. So it does not matter whether the write that took it was confirmed, or only found later.
   */
  follow(table: Table, own: Member, leaving: boolean): void {
    if (!leaving) for (const partition of own.gets) this.#add(partition);
    for (const partition of own.holds) this.#live(partition)?.take(BigInt(table.epoch));
    for (const { partition, awaited } of dueReleases(table, own)) this.#live(partition)?.release(awaited);
  }

  loseAll(reason: BusError): void {
    for (const tenure of this.#tenures.values()) if (!tenure.lost) tenure.lose(reason);
  }

  async ended(): Promise<void> {
    await Promise.all([...this.#tenures.values()].map(({ ended }) => ended));
  }

  #live(partition: number): Tenure | undefined {
    const tenure = this.#tenures.get(partition);
    return tenure?.lost ? undefined : tenure;
  }

  #add(partition: number): void {
    if (this.#tenures.has(partition)) return;
    const tenure = this.#begin(partition);
    this.#tenures.set(partition, tenure);
    void tenure.ended.then(() => {
      this.#tenures.delete(partition);
      this.#changed();
    });
  }
}
