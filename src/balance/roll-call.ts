import { hostname } from 'node:os';
import { invalid, show, type BusError } from '../errors.js';
import { uniqueToken } from '../transport/subjects.js';
import type { Bucket } from './bucket.js';
import type { Notice, Notices, Presence } from './notices.js';
import type { Table } from './records.js';
import { Rivals } from './rivals.js';

export interface RollCallTerms {
  readonly queue: string;
  readonly bucket: Bucket;
  readonly notices: Notices;
  /** The id under which this instance has a lease now, if it has one. */
  leaseId(): string | undefined;
  stopping(): boolean;
  report(error: BusError): void;
  /** This instance has to stop, since an older table serves the queue. */
  giveWay(error: BusError): void;
}

/** An answer that takes longer than this may be from an instance that has gone since. */
const ANSWER_MS = 2000;

/**
 * Keeps a queue to one table. A newcomer that would add a second is refused, and if it got in
 * unseen, the instances of the later table stop. Only a prompt answer to its own call stops an instance.
 */
export class RollCall {
  readonly #terms: RollCallTerms;
  readonly #rivals = new Rivals();
  #call = { token: '', expiresAt: 0 };
  #admitted = false;
  #rivalReported = false;
  #lastTurnedAway = '';

  constructor(terms: RollCallTerms) {
    this.#terms = terms;
  }

  /** Whether this instance may write to the table. Once it may, it stays so. */
  get admitted(): boolean {
    return this.#admitted;
  }

  /** We hear notices from now on. */
  begin(othersListen: boolean): void {
    this.#rivals.listening(othersListen);
    if (othersListen) this.#callRoll();
  }

  hear(notice: Notice): void {
    const { queue, bucket, notices } = this.#terms;
    const id = this.#terms.leaseId();
    if (notice.kind === 'renewed' && notice.id !== id) this.#rivals.heard(notice.id);
    if (notice.kind === 'present' && notice.id !== id) this.#hearAnswer(notice);
    if (id === undefined) return;
    if (notice.kind === 'roll call') {
      const { origin, since } = this.#rivals.seniority;
      const whereabouts = { id, place: this.#place, domain: bucket.domain, origin };
      const claim = this.#terms.stopping() ? undefined : since;
      notices.tell({ kind: 'present', token: notice.token, ...whereabouts, since: claim });
    }
    if ((notice.kind === 'refused' || notice.kind === 'gave way') && !this.#terms.stopping()) {
      const fate =
        notice.kind === 'refused' ? 'was refused, since it would use' : 'has stopped, since it used';
      const fault = `an instance of queue ${queue} ${fate} ${notice.place}`;
      // An instance that is restarted again and again is worth one report.
      if (fault !== this.#lastTurnedAway)
        this.#terms.report(invalid(`${fault}, beside the leases in ${bucket.place}`));
      this.#lastTurnedAway = fault;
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
    if (!this.#admitted || rival) this.#callRoll();
    if (!this.#admitted) return false;
    if (rival && !this.#rivalReported) this.#terms.report(this.#twoTables(rival.answer, 'have two holders'));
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
    throw this.#twoTables(rival.answer, 'would have two holders');
  }

  get #place(): string {
    return `${this.#terms.bucket.place}, from host ${hostname()}`;
  }

  #callRoll(): void {
    const now = performance.now();
    if (now >= this.#call.expiresAt) this.#call = { token: uniqueToken(), expiresAt: now + ANSWER_MS };
    this.#terms.notices.tell({ kind: 'roll call', token: this.#call.token });
  }

  #hearAnswer(answer: Presence): void {
    if (answer.token !== this.#call.token || performance.now() >= this.#call.expiresAt) return;
    this.#rivals.heard(answer.id, answer);
    if (!this.#admitted || this.#terms.stopping() || !this.#rivals.outranksUs(answer)) return;
    this.#terms.notices.tell({ kind: 'gave way', place: this.#place });
    this.#terms.giveWay(this.#twoTables(answer, 'had two holders, so the later one stops'));
  }

  #twoTables(theirs: Presence | undefined, fault: string): BusError {
    const { queue, bucket } = this.#terms;
    const elsewhere = theirs?.domain !== undefined && theirs.domain !== bucket.domain;
    const example = elsewhere ? `, such as ${show(theirs.domain)}` : '';
    return invalid(
      `the partitions of queue ${queue} ${fault}: this instance keeps its leases in ${bucket.place}, ` +
        `and another in ${theirs?.place ?? 'another table'}; give all the same balance.bucket, ` +
        `and across leaf nodes the same balance.domain${example}, or stop the others first`,
    );
  }
}
