import { checkFunction, checkInteger, checkKeys, invalid, isRecord, show, type BusError } from '../errors.js';
import type { PartitionWork } from './partition-work.js';

/** How instances with `balance` keep their leases. */
export interface BalanceOptions {
  /** How long an instance that falls silent keeps its partitions. At least 100. Default 5000. */
  leaseMs?: number | undefined;
  /** The JetStream KV bucket, which is created if it is missing. Default `'ibus-leases'`. */
  bucket?: string | undefined;
  /** The JetStream domain that has the bucket, such as a hub's. Default: the JetStream of the connected server. */
  domain?: string | undefined;
  /** How many copies a new bucket gets. Default 3 on a cluster that can keep them, else 1. */
  replicas?: number | undefined;
  /** How long a planned move waits for a partition's requests and streams before it cuts them off. Default 8000. */
  handoverMs?: number | undefined;
  /** After how long `onAssigned` or `onRevoked` counts as hung. It grows if they prove merely slow. Default 30 000. */
  hookTimeoutMs?: number | undefined;
}

/** Tell a balanced service which partitions come and go. What they throw goes to `onError`. */
export interface BalanceHooks {
  /** Awaited before the partition's first handler. If it fails or hangs, other instances take over for a while. */
  onAssigned?: ((partition: number, epoch: bigint) => unknown) | undefined;
  /** A planned move has begun: no more requests will come, and it waits for those under way. Not awaited. */
  onRevoking?: ((partition: number) => unknown) | undefined;
  /** Awaited after the partition's last handler. After a lost lease, another instance may already hold it. */
  onRevoked?: ((partition: number) => unknown) | undefined;
}

export interface BalanceSettings {
  readonly leaseMs: number;
  readonly bucket: string;
  readonly domain: string | undefined;
  readonly replicas: number | undefined;
  readonly handoverMs: number;
  readonly hookTimeoutMs: number;
}

/** What a service tells its balancer. */
export interface BalancePlan extends BalanceSettings {
  readonly queue: string;
  readonly partitions: number;
  readonly hooks: BalanceHooks;
  /** Subscribes to a partition. */
  readonly open: (partition: number) => PartitionWork;
  /** Whether the service has begun to stop. */
  readonly stopping: () => boolean;
  /** Stops the service, since an older table serves its queue. */
  readonly giveWay: (error: BusError) => void;
}

const DEFAULTS = {
  leaseMs: 5000,
  bucket: 'ibus-leases',
  domain: undefined,
  replicas: undefined,
  // A move ends soon enough for the requests that it holds to meet the default timeout of 10 s.
  handoverMs: 8000,
  hookTimeoutMs: 30_000,
} satisfies BalanceSettings;

/** Gives `undefined` if balancing is off. */
export function resolveBalance(
  balance: boolean | BalanceOptions = false,
  hooks: BalanceHooks,
): BalanceSettings | undefined {
  for (const [name, hook] of Object.entries(hooks)) {
    if (hook === undefined) continue;
    checkFunction(hook, name);
    if (balance === false)
      throw invalid(`${name} needs balance; without it an instance's partitions never change`);
  }
  if (balance === false) return undefined;
  if (balance === true) return DEFAULTS;
  if (!isRecord(balance)) throw invalid(`balance must be true, false or an object, not ${show(balance)}`);
  checkKeys(balance, 'balance', Object.keys(DEFAULTS));
  const { bucket = DEFAULTS.bucket, domain, replicas } = balance;
  if (typeof bucket !== 'string' || !/^[\w-]{1,200}$/.test(bucket))
    throw invalid(`balance.bucket must be made of letters, digits, - and _, not ${show(bucket)}`);
  if (domain !== undefined && (typeof domain !== 'string' || !/^[^\s\p{Cc}.*>]{1,200}$/u.test(domain)))
    throw invalid(`balance.domain must be a name without spaces, ., * or >, not ${show(domain)}`);
  const read = (name: 'leaseMs' | 'handoverMs' | 'hookTimeoutMs', min: number): number =>
    checkInteger(balance[name] ?? DEFAULTS[name], `balance.${name}`, min);
  return {
    bucket,
    domain,
    leaseMs: read('leaseMs', 100),
    replicas: replicas == null ? undefined : checkInteger(replicas, 'balance.replicas', 1, 5),
    handoverMs: read('handoverMs', 0),
    hookTimeoutMs: read('hookTimeoutMs', 1),
  };
}
