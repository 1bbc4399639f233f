import { hostname } from 'node:os';
import { invalid, show, type BusError } from '../errors.js';
import type { Bucket } from './bucket.js';
import type { Notice, Notices } from './notices.js';
import type { Table } from './records.js';
import { Rivals } from './rivals.js';

export interface RollCallTerms {
  readonly queue: string;
  readonly bucket: Bucket;
  readonly notices: Notices;
  /** The id under which this instance has a lease now, if it has one. */
  leaseId(): string | undefined;
  report(error: BusError): void;
}

/** Keeps a queue to one table: a newcomer that would add a second is refused, and those that run report it. */
export class RollCall {
  readonly #terms: RollCallTerms;
  readonly #rivals = new Rivals();
  readonly #place: string;
  #admitted = false;
  #rivalReported = false;
  #lastRefused = '';

  constructor(terms: RollCallTerms) {
    this.#terms = terms;
    this.#place = `${terms.bucket.label}, from host ${hostname()}`;
  }

  /** Whether this instance may write to the table. Once it may, it stays so. */
  get admitted(): boolean {
    return this.#admitted;
  }

  /** We hear notices from now on. */
  begin(othersListen: boolean): void {
    this.#rivals.listening(othersListen);
    if (othersListen) this.#terms.notices.tell({ kind: 'roll call' });
  }

  hear(notice: Notice): void {
    const id = this.#terms.leaseId();
    if (notice.kind === 'renewed' && notice.id !== id) this.#rivals.heard(notice.id);
    if (notice.kind === 'present' && notice.id !== id) this.#rivals.heard(notice.id, notice.place);
    if (id === undefined) return;
    if (notice.kind === 'roll call') this.#terms.notices.tell({ kind: 'present', id, place: this.#place });
    // An instance that is restarted again and again is worth one report.
    if (notice.kind === 'refused' && notice.place !== this.#lastRefused) {
      this.#lastRefused = notice.place;
      const fault = `an instance of queue ${this.#terms.queue} was refused, since it would use ${show(notice.place)}`;
      this.#terms.report(invalid(`${fault} beside the leases in ${this.#terms.bucket.label}`));
    }
  }

  /**
   * Compares what was heard with a table, and returns `admitted`.
   * @param askedAt When the read of that table began.
   */
  review(table: Table, askedAt: number): boolean {
    this.#rivals.compare(table, askedAt);
    const rival = this.#rivals.found;
    this.#admitted ||= rival === undefined && this.#rivals.allClear;
    if (!this.#admitted) {
      this.#terms.notices.tell({ kind: 'roll call' });
      return false;
    }
    if (rival && !this.#rivalReported) this.#terms.report(this.#twoTables(rival.place, 'have'));
    this.#rivalReported = rival !== undefined;
    return true;
  }

  /** For a newcomer that is not admitted: rejects if it never will be. */
  async refuseIfRivalled(): Promise<void> {
    const rival = this.#rivals.found;
    if (!rival) return;
    // If the bucket is unfit as well, that is the first thing to mend.
    await this.#terms.bucket.check();
    this.#terms.notices.tell({ kind: 'refused', place: this.#place });
    throw this.#twoTables(rival.place, 'would have');
  }

  #twoTables(place: string | undefined, have: string): BusError {
    const { queue, bucket } = this.#terms;
    const theirs = place === undefined ? 'another table' : `another table (${show(place)})`;
    return invalid(
      `the partitions of queue ${queue} ${have} two holders: this instance keeps its leases in ${bucket.label}, ` +
        `and another in ${theirs}; give all the same balance.bucket, and across leaf nodes the same ` +
        'balance.domain, or stop the others first',
    );
  }
}
