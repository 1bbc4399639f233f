import { Buffer } from 'node:buffer';
import { BusError, invalid } from '../errors.js';
import type { Transport } from '../transport/transport.js';
import { failedWith, JetStream, type Reply, type StreamConfig } from './jetstream.js';
import type { BalanceSettings } from './options.js';

export interface Entry {
  /** Empty if the key or the whole bucket is missing. */
  readonly value: string;
  readonly revision: number;
  /** When it was written, in milliseconds on the server's clock. */
  readonly time: number;
}

const NO_ENTRY: Entry = { value: '', revision: 0, time: 0 };

/** Before this, concurrent writes to a replicated bucket could all pass their check. */
const MIN_REPLICATED_VERSION = '2.9.21';
/** The fewest copies that outlive a node. */
const DEFAULT_REPLICAS = 3;
/** For accounts that demand a size. A bucket keeps one value for each key, and a table takes a few kilobytes. */
const MAX_BYTES = 4 << 20;

/** The JetStream KV bucket that keeps tables and leases. */
export class Bucket {
  /** Its name and domain, for messages. */
  readonly label: string;
  /** How long a read or a write waits for its answer. */
  readonly timeoutMs: number;
  readonly #transport: Transport;
  readonly #settings: BalanceSettings;
  readonly #jetStream: JetStream;
  readonly #report: (error: BusError) => void;
  /** What JetStream last said of the bucket, if it exists. */
  #info: Reply | undefined;
  #singleCopyReported = false;
  /** Whether it is known to have taken a write, since it was last found missing. */
  #inUse = false;

  constructor(transport: Transport, settings: BalanceSettings, report: (error: BusError) => void) {
    const { bucket, domain } = settings;
    this.#transport = transport;
    this.#settings = settings;
    this.#report = report;
    this.#jetStream = new JetStream(transport, settings);
    this.label = domain === undefined ? `bucket ${bucket}` : `bucket ${bucket} of domain ${domain}`;
    this.timeoutMs = this.#jetStream.timeoutMs;
  }

  /** The JetStream domain that has it, whether or not the options name that. */
  get domain(): string | undefined {
    return this.#settings.domain ?? this.#info?.domain;
  }

  /** Tells it from a bucket of the same name in another JetStream, for messages. */
  get place(): string {
    const { bucket } = this.#settings;
    const info = this.#info;
    if (this.domain !== undefined) return `bucket ${bucket} of domain ${this.domain}`;
    if (info && isClustered(info)) return `bucket ${bucket} of cluster ${info.cluster?.name}`;
    if (info?.cluster?.leader) return `bucket ${bucket} of server ${info.cluster.leader}`;
    return `bucket ${bucket} of its own server`;
  }

  /** Creates the bucket if it is missing, and throws unless it can keep leases safely. */
  async open(): Promise<void> {
    if ((this.#settings.replicas ?? 1) > 1 && this.#serverIsTooOld) throw this.#tooOld();
    let reply = await this.#jetStream.api('STREAM.INFO');
    const created = failedWith(reply, 'noStream');
    if (created) reply = await this.#create();
    if (failedWith(reply, 'streamExists')) reply = await this.#jetStream.api('STREAM.INFO');
    if (!reply.config) throw this.#refusal(reply);
    this.#checkConfig(reply.config);
    // The answer to a creation does not always say where it took place.
    this.#info = created ? await this.#jetStream.api('STREAM.INFO') : reply;
    if (reply.config.num_replicas === 1 && isClustered(reply)) this.#reportSingleCopy();
  }

  /** Throws if the bucket exists and cannot keep leases safely. */
  async check(): Promise<void> {
    const { config } = await this.#jetStream.api('STREAM.INFO');
    if (config) this.#checkConfig(config);
  }

  /** Asks the leader, yet may be stale while another is elected: only a write proves a revision current. */
  async read(key: string): Promise<Entry> {
    if (!this.#inUse && !(await this.#hasTakenWrites())) return NO_ENTRY;
    const reply = await this.#jetStream.api('STREAM.MSG.GET', { last_by_subj: this.#subject(key) });
    this.#inUse = !failedWith(reply, 'noStream');
    if (failedWith(reply, 'noMessage', 'noStream')) return NO_ENTRY;
    if (!reply.message) throw this.#refusal(reply);
    const { seq, data = '', time } = reply.message;
    return { value: Buffer.from(data, 'base64').toString(), revision: seq, time: Date.parse(time) || 0 };
  }

  /** Resolves to the new revision, or to `undefined` if the key is no longer at `revision`. */
  async replace(key: string, revision: number, value: string): Promise<number | undefined> {
    const headers = { 'Nats-Expected-Last-Subject-Sequence': String(revision) };
    const reply = await this.#jetStream.write(this.#subject(key), value, headers);
    if (failedWith(reply, 'wrongRevision')) return undefined;
    if (reply.error || !reply.seq) throw this.#refusal(reply);
    this.#inUse = true;
    return reply.seq;
  }

  /** nats-server 2.9.10 crashes if it is asked for a message of a stream that another instance is still creating. */
  async #hasTakenWrites(): Promise<boolean> {
    const reply = await this.#jetStream.api('STREAM.INFO');
    if (failedWith(reply, 'noStream')) return false;
    if (!reply.state) throw this.#refusal(reply);
    this.#info = reply;
    return reply.state.last_seq > 0;
  }

  #subject(key: string): string {
    return `$KV.${this.#settings.bucket}.${key}`;
  }

  /** Only JetStream knows whether it is a cluster with room for three copies, so it is simply asked for them. */
  async #create(): Promise<Reply> {
    const { replicas } = this.#settings;
    if (replicas !== undefined || this.#serverIsTooOld) return this.#createWith(replicas ?? 1);
    const reply = await this.#createWith(DEFAULT_REPLICAS);
    return failedWith(reply, 'notClustered', 'tooFewNodes', 'overLimit') ? this.#createWith(1) : reply;
  }

  async #createWith(replicas: number): Promise<Reply> {
    const config = {
      name: this.#jetStream.stream,
      subjects: [this.#subject('>')],
      num_replicas: replicas,
      storage: 'file',
      max_msgs_per_subject: 1,
      discard: 'new',
      allow_rollup_hdrs: true,
      deny_delete: true,
    };
    const reply = await this.#jetStream.api('STREAM.CREATE', config);
    if (!failedWith(reply, 'maxBytesRequired')) return reply;
    return this.#jetStream.api('STREAM.CREATE', { ...config, max_bytes: MAX_BYTES });
  }

  #checkConfig({ num_replicas: replicas, max_age: maxAge, compression }: StreamConfig): void {
    const { replicas: wanted = 1, domain } = this.#settings;
    // A domain's servers do not greet us with their version, but their answers tell 2.10 from what came before.
    const tooOld = domain === undefined ? this.#serverIsTooOld : compression === undefined;
    if (replicas > 1 && tooOld) throw this.#tooOld();
    if (maxAge) throw invalid(`${this.label} lets its keys expire; give balance one without a TTL`);
    if (replicas < wanted) {
      const fault = `balance.replicas is ${wanted}, but ${this.label} has ${replicas}`;
      throw invalid(`${fault}; raise that, or name another bucket`);
    }
  }

  /** Whether the bucket is on the servers that we are connected to, and those cannot replicate it safely. */
  get #serverIsTooOld(): boolean {
    const version = this.#transport.serverVersion;
    if (this.#settings.domain !== undefined || !version) return false;
    return version.localeCompare(MIN_REPLICATED_VERSION, 'en', { numeric: true }) < 0;
  }

  #tooOld(): BusError {
    const { domain } = this.#settings;
    const [server, wanted] =
      domain === undefined
        ? [`nats-server ${this.#transport.serverVersion}`, MIN_REPLICATED_VERSION]
        : [`the nats-server of domain ${domain}`, '2.10'];
    return invalid(
      `${server} is too old for a replicated bucket, where it could grant a lease twice; ` +
        `upgrade to ${wanted} or later, or give balance a bucket with replicas: 1`,
    );
  }

  #reportSingleCopy(): void {
    if (this.#singleCopyReported) return;
    this.#singleCopyReported = true;
    const upgrade = this.#serverIsTooOld
      ? `upgrade to nats-server ${MIN_REPLICATED_VERSION} or later, and `
      : '';
    const cure = `give it three: nats stream edit ${this.#jetStream.stream} --replicas 3`;
    this.#report(
      invalid(
        `${this.label} has a single copy, so the loss of one node can stop the service; ${upgrade}${cure}`,
      ),
    );
  }

  #refusal(reply: Reply): BusError {
    const { error } = reply;
    const message = `JetStream cannot keep leases in ${this.label}: ${error?.description ?? 'no reason given'}`;
    return new BusError('REMOTE', message + cureOf(reply), { status: error?.code, cause: error });
  }
}

/** A leaf node that stands alone gives its own name as that of its cluster. */
function isClustered({ cluster }: Reply): boolean {
  return Boolean(cluster?.name) && cluster?.name !== cluster?.leader;
}

function cureOf(reply: Reply): string {
  if (failedWith(reply, 'notClustered', 'tooFewNodes')) return '; lower balance.replicas, or add nodes';
  if (failedWith(reply, 'overLimit')) return "; raise JetStream's limits, or name a bucket that exists";
  return '';
}
