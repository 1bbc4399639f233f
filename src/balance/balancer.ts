import { waitUntil } from '../async/alarm.js';
import { deferred, ignore } from '../async/promises.js';
import { BusError, invalid, toBusError } from '../errors.js';
import type { Workload } from '../service/lifecycle.js';
import { uniqueToken } from '../transport/subjects.js';
import type { Transport } from '../transport/transport.js';
import { Bucket, isPassing } from './bucket.js';
import { Holdings } from './holdings.js';
import { LeaseKeeper } from './lease-keeper.js';
import { renewalInterval, takeoverDelay } from './lease.js';
import { Loop } from './loop.js';
import { Notices } from './notices.js';
import type { BalanceHooks, BalanceSettings } from './options.js';
import { Peers } from './peers.js';
import { leaseKey, type Member, type Table } from './records.js';
import { TableStore, type Snapshot } from './table-store.js';
import { hasShare, revise } from './table.js';
import { Tenure, type PartitionWork } from './tenure.js';

export interface BalancePlan extends BalanceSettings {
  readonly queue: string;
  readonly partitions: number;
  readonly hooks: BalanceHooks;
  /** Subscribes to a partition. */
  open(partition: number): PartitionWork;
}

const MAX_READ_INTERVAL_MS = 1000;
/** How long the start waits for a cluster that is electing a leader. */
const START_MS = 15_000;

/** Makes one instance a member of its queue's table: it reads the table, acts on it, and writes back what it has done. */
export class Balancer implements Workload {
  readonly #transport: Transport;
  readonly #plan: BalancePlan;
  readonly #bucket: Bucket;
  readonly #store: TableStore;
  readonly #peers: Peers;
  readonly #notices: Notices;
  readonly #holdings: Holdings;
  readonly #loop = new Loop(() => this.#step());
  readonly #started = deferred();
  readonly #left = deferred();
  /** After a lost lease it joins again under a new id, and removes the row of the old one. */
  #id = uniqueToken();
  readonly #formerIds = new Set<string>();
  #keeper: LeaseKeeper | undefined;
  #stage: 'starting' | 'running' | 'leaving' | 'gone' = 'starting';
  #shareDueAt = Infinity;
  #restUntil = 0;
  #failure: BusError | undefined;

  constructor(transport: Transport, plan: BalancePlan) {
    const { queue, partitions, leaseMs, hooks, handoverMs } = plan;
    const changed = (): void => this.#loop.wake();
    const report = (error: unknown, partition: number): void =>
      transport.onError(error, { queue, partition });
    const terms = { hooks, handoverMs, changed, report };
    this.#transport = transport;
    this.#plan = plan;
    this.#bucket = new Bucket(transport, plan);
    this.#store = new TableStore(this.#bucket, queue, partitions, leaseMs);
    this.#peers = new Peers(this.#bucket, queue, { changed, failed: (error) => this.#fail(error) });
    this.#holdings = new Holdings((partition) => new Tenure(partition, plan.open(partition), terms), changed);
    this.#notices = new Notices(transport, queue, (id, revision) => {
      if (revision !== undefined) this.#peers.heard(id, revision);
      else if (id !== this.#id) changed();
    });
  }

  get held(): number[] {
    return this.checkLease() ? this.#holdings.held : [];
  }

  get busy(): boolean {
    return this.#stage !== 'gone';
  }

  /** Whether handlers may run at this moment. If the lease has run out, all work is cut off first. */
  checkLease(): boolean {
    return this.#keeper?.check() ?? false;
  }

  /** Resolves once it has a lease, and has subscribed to its share or waited a lease for it. */
  async start(): Promise<void> {
    const giveUpAt = performance.now() + takeoverDelay(this.#plan.leaseMs) + START_MS;
    this.#loop.wake();
    await waitUntil(giveUpAt, this.#started.promise);
    this.#started.reject(this.#failure ?? new BusError('TIMEOUT', 'JetStream granted no lease in time'));
    return this.#started.promise;
  }

  /** Hands every partition over, and leaves the table. */
  drain(): Promise<void> {
    if (this.#stage !== 'gone') this.#stage = 'leaving';
    this.#started.reject(stopped());
    if (!this.#keeper) this.#resign(stopped());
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
    await this.#removeFormerRows().catch(ignore);
  }

  async #step(): Promise<number> {
    if (performance.now() < this.#restUntil) return this.#restUntil;
    const dueAt = performance.now() + Math.min(renewalInterval(this.#plan.leaseMs), MAX_READ_INTERVAL_MS);
    try {
      const read = await this.#store.read();
      if (read === 'stale' || this.#stage === 'gone') return dueAt;
      if (read === 'vanished') return this.#startAfresh();
      return (await this.#sync(read)) ? dueAt : 0;
    } catch (error) {
      // While JetStream is away nobody can renew, so that time is not held against the others.
      if (!this.checkLease()) this.#peers.watch([]);
      this.#fail(error);
      return dueAt;
    }
  }

  /** Resolves to false if another member wrote first. */
  async #sync(snapshot: Snapshot): Promise<boolean> {
    const { table, epochFloor } = snapshot;
    const { partitions, leaseMs } = this.#plan;
    this.#follow(table);
    const id = this.#id;
    const members = table.members.filter(({ id }) => !this.#formerIds.has(id) && !this.#peers.hasEnded(id));
    if (table.partitions !== partitions && members.length > 0) {
      if (this.#peers.anyRenewing) throw this.#disagreement(table);
      return true;
    }
    const leaving = this.#stage === 'leaving';
    const progress = this.#holdings.progress.bind(this.#holdings);
    const revised = revise({ ...table, partitions, members }, { id, leaseMs, leaving, epochFloor, progress });
    const outcome = await this.#store.replace(snapshot, revised);
    if (outcome === 'conflict') return false;
    if (outcome === 'written') {
      this.#notices.tell(id);
      if (this.#stage !== 'gone') this.#follow(revised);
    }
    if (this.checkLease()) this.#failure = undefined;
    return true;
  }

  #follow(table: Table): void {
    const own = table.members.find(({ id }) => id === this.#id);
    this.#peers.watch(table.members.filter((member) => member !== own && !this.#formerIds.has(member.id)));
    if (!own && this.#keeper) {
      if (this.#stage === 'leaving') this.#resign(stopped());
      else this.#lose('another instance has ended it');
    }
    if (!own) return;
    this.#keeper ??= this.#keepLease(own);
    if (!this.checkLease()) return;
    this.#holdings.follow(table, own, this.#stage === 'leaving');
    if (this.#stage === 'starting' && (hasShare(table, own) || performance.now() > this.#shareDueAt)) {
      this.#stage = 'running';
      this.#started.resolve();
    }
  }

  #keepLease(own: Member): LeaseKeeper {
    this.#shareDueAt = performance.now() + takeoverDelay(own.leaseMs) + MAX_READ_INTERVAL_MS;
    return new LeaseKeeper(this.#bucket, leaseKey(this.#plan.queue, own.slot), own, {
      renewed: (revision, first) => {
        this.#notices.tell(own.id, revision);
        if (first) this.#loop.wake();
      },
      failed: (error) => this.#fail(error),
      lost: (why) => this.#lose(why),
    });
  }

  #lose(why: string, code: 'CLOSED' | 'DATA_LOSS' = 'CLOSED'): void {
    const { queue } = this.#plan;
    const message = `this instance has lost its lease on queue ${queue}`;
    this.#resign(new BusError('CLOSED', message));
    if (this.#stage !== 'starting')
      this.#transport.onError(new BusError(code, `${message}: ${why}`), { queue });
    this.#loop.wake();
  }

  #resign(reason: BusError): void {
    this.#keeper?.stop();
    this.#keeper = undefined;
    this.#formerIds.add(this.#id);
    this.#id = uniqueToken();
    this.#holdings.loseAll(reason);
    if (this.#stage === 'leaving') this.#left.resolve(this.#holdings.ended());
  }

  /** Others may not have noticed yet, and nothing records their leases now. So it waits until those have run out. */
  #startAfresh(): number {
    this.#restUntil = performance.now() + takeoverDelay(this.#plan.leaseMs);
    this.#peers.watch([]);
    this.#lose(`bucket ${this.#bucket.name} was deleted or has lost records`, 'DATA_LOSS');
    return this.#restUntil;
  }

  async #removeFormerRows(): Promise<void> {
    for (;;) {
      const read = await this.#store.read();
      if (typeof read === 'string') return;
      const members = read.table.members.filter(({ id }) => !this.#formerIds.has(id));
      const outcome = await this.#store.replace(read, { ...read.table, members });
      if (outcome === 'written') this.#notices.tell(this.#id);
      if (outcome !== 'conflict') return;
    }
  }

  #disagreement(table: Table): BusError {
    const { queue, partitions } = this.#plan;
    return invalid(
      `queue ${queue} has ${partitions} partitions here, but ${table.partitions} on the instances that serve it; ` +
        'give all the same count, or stop those first',
    );
  }

  /** A failure that may pass shows only if it costs the lease. Any other ends the start, or is reported once. */
  #fail(thrown: unknown): void {
    const error = toBusError(thrown, 'CLOSED');
    const repeated = error.message === this.#failure?.message;
    if (this.#stage === 'gone' || (isPassing(error) && this.#stage !== 'starting')) return;
    this.#failure = error;
    if (isPassing(error)) return;
    if (this.#stage === 'starting') this.#started.reject(error);
    else if (!repeated) this.#transport.onError(error, { queue: this.#plan.queue });
  }
}

function stopped(): BusError {
  return new BusError('CLOSED', 'the service has stopped');
}
