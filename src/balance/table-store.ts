import { uniqueToken } from '../transport/subjects.js';
import type { Bucket } from './bucket.js';
import { decodeTable, encodeTable, tableKey, type Table } from './records.js';

export interface Snapshot {
  readonly table: Table;
  readonly revision: number;
  /** What a new epoch must exceed: every one seen, and the server's time, for a table that has started again. */
  readonly epochFloor: number;
}

/** Reads and writes the table of one queue, and never goes back to an earlier state of it. */
export class TableStore {
  readonly #bucket: Bucket;
  readonly #key: string;
  readonly #partitions: number;
  readonly #leaseMs: number;
  #latest: { origin: string; revision: number } | undefined;
  #opened = false;
  #highestEpoch = 0;
  #staleSince: number | undefined;

  constructor(bucket: Bucket, queue: string, partitions: number, leaseMs: number) {
    this.#bucket = bucket;
    this.#key = tableKey(queue);
    this.#partitions = partitions;
    this.#leaseMs = leaseMs;
  }

  /** `'vanished'` comes once when the table that we knew is gone. A missing one reads as empty. */
  async read(): Promise<Snapshot | 'stale' | 'vanished'> {
    const { value, revision, time } = await this.#bucket.read(this.#key);
    const table = value === '' ? undefined : decodeTable(value);
    const latest = this.#latest;
    if (latest && (table?.origin !== latest.origin || revision < latest.revision)) {
      // A read that stays behind for this long is not stale: JetStream has lost writes.
      this.#staleSince ??= performance.now();
      if (table?.origin === latest.origin && performance.now() < this.#staleSince + this.#leaseMs)
        return 'stale';
      this.#latest = undefined;
      return 'vanished';
    }
    if (table) return this.#keep(table, revision, time * 1000);
    const empty = { origin: uniqueToken(), partitions: this.#partitions, epoch: 0, members: [] };
    return { table: empty, revision, epochFloor: this.#highestEpoch };
  }

  async replace(
    { table: before, revision }: Snapshot,
    table: Table,
  ): Promise<'written' | 'same' | 'conflict'> {
    const text = encodeTable(table);
    if (text === encodeTable(before)) return 'same';
    if (!this.#opened || !this.#latest) await this.#bucket.open();
    this.#opened = true;
    const written = await this.#bucket.replace(this.#key, revision, text);
    if (written === undefined) return 'conflict';
    this.#keep(table, written, 0);
    return 'written';
  }

  /** Resolves to whether it had to write. */
  async removeRows(unwanted: (id: string) => boolean): Promise<boolean> {
    for (;;) {
      const read = await this.read();
      if (typeof read === 'string') return false;
      const members = read.table.members.filter(({ id }) => !unwanted(id));
      const outcome = await this.replace(read, { ...read.table, members });
      if (outcome !== 'conflict') return outcome === 'written';
    }
  }

  #keep(table: Table, revision: number, microseconds: number): Snapshot {
    this.#latest = { origin: table.origin, revision };
    this.#staleSince = undefined;
    this.#highestEpoch = Math.max(this.#highestEpoch, table.epoch);
    return { table, revision, epochFloor: Math.max(this.#highestEpoch, microseconds) };
  }
}
