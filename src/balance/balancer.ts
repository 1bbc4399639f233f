import { waitUntil } from '../async/alarm.js';
import { deferred, ignore } from '../async/promises.js';
import { BusError, invalid, toBusError } from '../errors.js';
import type { Workload } from '../service/lifecycle.js';
import type { Transport } from '../transport/transport.js';
import { Absence } from './absence.js';
import { Bucket } from './bucket.js';
import { Holdings } from './holdings.js';
import { Hooks } from './hooks.js';
import { isPassing } from './jetstream.js';
import { renewalInterval, takeoverDelay } from './lease.js';
import { Loop } from './loop.js';
import { Membership } from './membership.js';
import { Notices, type Notice } from './notices.js';
import type { BalancePlan } from './options.js';
import { Peers } from './peers.js';
import type { Member, Table } from './records.js';
import { RollCall } from './roll-call.js';
import { Suspects } from './suspects.js';
import { TableStore, type Snapshot } from './table-store.js';
import { hasShare, revise } from './table.js';
import { LeaseMeter } from './telemetry.js';
import { WaitingRoom } from './waiting-room.js';

const MAX_READ_INTERVAL_MS = 1000;
/** How often a newcomer looks again, while it listens for instances with another table. */
const ROLL_CALL_INTERVAL_MS = 100;
/** How long the start waits for a cluster that is electing a leader. */
const START_MS = 15_000;

/** Makes one instance a member of its queue's table: it reads the table, acts on it, and writes back what it has done. */
export class Balancer implements Workload {
  readonly #plan: BalancePlan;
  readonly #report: (error: unknown) => void;
  readonly #bucket: Bucket;
  readonly #store: TableStore;
  readonly #self: Membership;
  readonly #peers: Peers;
  readonly #notices: Notices;
  readonly #rollCall: RollCall;
  readonly #hooks: Hooks;
  readonly #suspects: Suspects;
  readonly #absence: Absence;
  readonly #room: WaitingRoom;
  readonly #holdings: Holdings;
  readonly #meter: LeaseMeter;
  readonly #loop = new Loop(() => this.#step());
  readonly #started = deferred();
  readonly #left = deferred();
  #stage: 'starting' | 'running' | 'leaving' | 'gone' = 'starting';
  #shareDueAt = Infinity;
  #restUntil = 0;
  #failure: BusError | undefined;

  constructor(transport: Transport, plan: BalancePlan) {
    const { queue, partitions, leaseMs, handoverMs, stopping, giveWay } = plan;
    const changed = (): void => this.#loop.wake();
    const failed = (error: unknown): void => this.#fail(error);
    const report = (error: unknown): void => transport.onError(error, { queue });
    const bucket = new Bucket(transport, plan, report);
    const notices = new Notices(transport, queue);
    const meter = new LeaseMeter(queue);
    const self = new Membership(bucket, queue, {
      renewed: (revision, first) => {
        notices.tell({ kind: 'renewed', id: self.id, revision });
        this.#holdings.resumeAll();
        if (first) changed();
      },
      failed,
      lost: (why, unanswered) => this.#lose(why, unanswered && transport.connected ? 'outage' : 'lease'),
    });
    const hooks = new Hooks(plan.hooks, plan.hookTimeoutMs, {
      report: (error, partition) => transport.onError(error, { queue, partition }),
      failed: () => {
        meter.hookFailed();
        changed();
      },
    });
    const leaseId = (): string | undefined => (self.checkLease() ? self.id : undefined);
    const served = (partition: number): void => {
      meter.served(partition);
      this.#suspects.served(partition);
    };

    this.#plan = plan;
    this.#report = report;
    this.#bucket = bucket;
    this.#notices = notices;
    this.#meter = meter;
    this.#self = self;
    this.#store = new TableStore(bucket, queue, partitions, leaseMs);
    this.#peers = new Peers(bucket, queue, { changed, failed });
    this.#rollCall = new RollCall({
      queue,
      bucket,
      notices,
      leaseId,
      stopping,
      report,
      giveWay,
    });
    this.#hooks = hooks;
    this.#suspects = new Suspects(notices, partitions);
    this.#absence = new Absence(hooks, this.#suspects);
    this.#room = new WaitingRoom(leaseMs);
    this.#holdings = new Holdings(this.#room, { open: plan.open, hooks, handoverMs, changed, served });
  }

  get held(): number[] {
    return this.#self.checkLease() ? this.#holdings.held : [];
  }

  /** Whether it has a lease, and has come to serve its whole share under it. */
  get ready(): boolean {
    return !this.#leaving && this.#self.checkLease() && this.#holdings.servesShare;
  }

  get busy(): boolean {
    return this.#stage !== 'gone';
  }

  /** Whether a handler may start at this moment. If the lease has run out, all that runs is cut off first. */
  mayStart(): boolean {
    return this.#self.checkLease() && !this.#self.endsSoon;
  }

  /** Resolves once it has a lease, and has subscribed to its share or waited a lease for it. */
  async start(): Promise<void> {
    const giveUpAt = performance.now() + takeoverDelay(this.#plan.leaseMs) + START_MS;
    this.#notices
      .listen((notice) => this.#hear(notice))
      .then((othersListen) => {
        this.#rollCall.begin(othersListen);
        this.#loop.wake();
      }, this.#started.reject);
    await waitUntil(giveUpAt, this.#started.promise);
    this.#started.reject(this.#failure ?? new BusError('TIMEOUT', 'JetStream granted no lease in time'));
    return this.#started.promise;
  }

  /** Hands every partition over, and leaves the table. */
  drain(): Promise<void> {
    if (this.#stage !== 'gone') this.#stage = 'leaving';
    this.#started.reject(stopped());
    if (!this.#self.joined) this.#resign(stopped());
    this.#loop.wake();
    return this.#left.promise;
  }

  endAll(reason: BusError): void {
    this.#started.reject(reason);
    this.#stage = 'gone';
    this.#loop.stop();
    this.#peers.stop();
    this.#notices.stop();
    this.#resign(reason);
    this.#left.resolve();
  }

  /** After `endAll`: removes what is left in the table, lest the others wait for the lease to run out. */
  async leave(): Promise<void> {
    // The last step may yet write a row.
    await Promise.all([this.#holdings.ended(), this.#loop.lastStep]);
    const written = await this.#store.removeRows((id) => this.#self.isFormer(id)).catch(ignore);
    if (written) this.#notices.tell({ kind: 'table written', id: this.#self.id });
  }

  /** Whether it gives up its partitions, for good or for a while. */
  get #leaving(): boolean {
    return this.#stage === 'leaving' || this.#absence.active;
  }

  #hear(notice: Notice): void {
    this.#rollCall.hear(notice);
    if ('id' in notice && (notice.id === this.#self.id || this.#self.isFormer(notice.id))) return;
    this.#suspects.hear(notice);
    if (notice.kind === 'table written') this.#loop.wake();
    if (notice.kind !== 'renewed') return;
    this.#peers.heard(notice.id, notice.revision);
    this.#room.heardRenewal();
    if (!this.#self.joined && this.#room.othersGetThrough) this.#room.refuse();
  }

  async #step(): Promise<number> {
    const now = performance.now();
    if (now < this.#restUntil) return this.#restUntil;
    if (!this.#rollCall.admitted && this.#stage !== 'starting') return Infinity;
    const dueAt = now + Math.min(renewalInterval(this.#plan.leaseMs), MAX_READ_INTERVAL_MS);
    try {
      const read = await this.#store.read();
      if (read === 'stale' || this.#stage === 'gone') return dueAt;
      if (read === 'vanished') return this.#startAfresh();
      if (!this.#rollCall.review(read.table, now)) {
        await this.#rollCall.refuseIfRivalled();
        return now + ROLL_CALL_INTERVAL_MS;
      }
      return (await this.#sync(read)) ? dueAt : 0;
    } catch (error) {
      this.#fail(error);
      return dueAt;
    }
  }

  /** Resolves to false if another member wrote first. */
  async #sync(snapshot: Snapshot): Promise<boolean> {
    const { table, epochFloor } = snapshot;
    const { partitions, leaseMs } = this.#plan;
    this.#follow(table);
    const { id } = this.#self;
    const members = table.members.filter(({ id }) => !this.#self.isFormer(id) && !this.#peers.hasEnded(id));
    if (table.partitions !== partitions && members.length > 0) {
      if (this.#peers.anyRenewing) throw disagreement(this.#plan, table);
      return true;
    }
    const othersStay = members.some((member) => member.id !== id && !member.leaving);
    const trouble = this.#hooks.takeTrouble();
    this.#suspects.tell(id, trouble);
    this.#absence.review(trouble, { othersStay, serving: this.#holdings.servesAny });
    const progress = this.#holdings.progress.bind(this.#holdings);
    const standing = {
      id,
      leaseMs,
      leaving: this.#leaving,
      epochFloor,
      waiting: this.#room.partitions,
      progress,
      passTo: (partition: number, others: readonly Member[]) =>
        this.#hooks.isFailing(partition) ? this.#suspects.nextToTry(partition, others) : undefined,
    };
    const revised = revise({ ...table, partitions, members }, standing);
    const outcome = await this.#store.replace(snapshot, revised);
    if (outcome === 'conflict') return false;
    if (outcome === 'written') {
      this.#notices.tell({ kind: 'table written', id });
      if (this.#stage !== 'gone') this.#follow(revised);
    }
    if (this.#self.checkLease()) this.#failure = undefined;
    return true;
  }

  #follow(table: Table): void {
    const self = this.#self;
    const own = table.members.find(({ id }) => id === self.id);
    this.#meter.follow(table, (id) => (self.isFormer(id) ? self.endedAt : this.#peers.lastRenewal(id)));
    this.#peers.watch(table.members.filter((member) => member !== own && !self.isFormer(member.id)));
    if (own) this.#followOwnRow(table, own);
    else if (self.joined && this.#leaving) this.#resign(stopped());
    else if (self.joined) this.#lose('another instance has ended it', 'lease');
    this.#meter.holds(this.held.length);
  }

  #followOwnRow(table: Table, own: Member): void {
    if (!this.#self.joined) {
      this.#shareDueAt = performance.now() + takeoverDelay(own.leaseMs) + MAX_READ_INTERVAL_MS;
      this.#self.join(own);
    }
    if (!this.#self.checkLease()) return;
    this.#holdings.follow(table, own, { leaving: this.#leaving, stopping: this.#stage === 'leaving' });
    if (this.#stage !== 'starting') return;
    if (hasShare(table, own) || own.leaving || performance.now() > this.#shareDueAt) {
      this.#stage = 'running';
      this.#started.resolve();
    }
  }

  /** @param cause With `'outage'`, JetStream has only failed to answer, so requests may wait for the next lease. */
  #lose(why: string, cause: 'outage' | 'lease' | 'bucket'): void {
    const message = `this instance has lost its lease on queue ${this.#plan.queue}`;
    const mayWait = cause === 'outage' && !this.#leaving && !this.#room.othersGetThrough;
    if (this.#self.joined) this.#meter.leaseLost();
    this.#resign(new BusError('CLOSED', message), mayWait);
    if (this.#stage !== 'starting')
      this.#report(new BusError(cause === 'bucket' ? 'DATA_LOSS' : 'CLOSED', `${message}: ${why}`));
    this.#loop.wake();
  }

  #resign(reason: BusError, requestsMayWait = false): void {
    this.#self.end();
    if (requestsMayWait) this.#holdings.suspendAll(reason);
    else this.#holdings.loseAll(reason);
    this.#meter.holds(0);
    if (this.#stage === 'leaving') this.#left.resolve(this.#holdings.ended());
  }

  /** Others may not have noticed yet, and nothing records their leases now. So it waits until those have run out. */
  #startAfresh(): number {
    this.#restUntil = performance.now() + takeoverDelay(this.#plan.leaseMs);
    this.#peers.watch([]);
    this.#lose(`${this.#bucket.label} was deleted or has lost records`, 'bucket');
    return this.#restUntil;
  }

  /** A failure that may pass shows only if it costs the lease. Any other ends the start, or is reported once. */
  #fail(thrown: unknown): void {
    const error = toBusError(thrown, 'CLOSED');
    const repeated = error.message === this.#failure?.message;
    if (this.#stage === 'gone' || (isPassing(error) && this.#stage !== 'starting')) return;
    this.#failure = error;
    if (isPassing(error)) return;
    if (this.#stage === 'starting') this.#started.reject(error);
    else if (!repeated) this.#report(error);
  }
}

function disagreement({ queue, partitions }: BalancePlan, table: Table): BusError {
  return invalid(
    `queue ${queue} has ${partitions} partitions here, but ${table.partitions} on the instances that serve it; ` +
      'give all the same count, or stop those first',
  );
}

function stopped(): BusError {
  return new BusError('CLOSED', 'the service has stopped');
}
