import { checkFunction, checkInteger, checkKeys, invalid, isRecord, show } from '../errors.js';

/** How instances with `balance` keep their leases. */
export interface BalanceOptions {
  /** How long an instance that falls silent keeps its partitions. At least 100. Default 5000. */
  leaseMs?: number;
  /** The JetStream KV bucket, which is created if it is missing. Default `'ibus-leases'`. */
  bucket?: string;
  /** How many copies of the bucket a cluster keeps. Default 1; with 3 it outlives a node. */
  replicas?: number;
  /** How long a planned move waits for a partition's requests and streams before it cuts them off. Default 8000. */
  handoverMs?: number;
}

/** Tell a balanced service which partitions come and go. What they throw goes to `onError`. */
export interface BalanceHooks {
  /** Awaited before the partition's first handler. If it fails, the partition is given up and assigned anew. */
  onAssigned?: (partition: number, epoch: bigint) => unknown;
  /** A planned move has begun: no more requests will come, and it waits for those under way. Not awaited. */
  onRevoking?: (partition: number) => unknown;
  /** Awaited after the partition's last handler. After a lost lease, another instance may already hold it. */
  onRevoked?: (partition: number) => unknown;
}

export type BalanceSettings = Required<BalanceOptions>;

/** A move ends soon enough for the requests that it holds to meet the default timeout of 10 s. */
const DEFAULTS: BalanceSettings = { leaseMs: 5000, bucket: 'ibus-leases', replicas: 1, handoverMs: 8000 };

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
  const { bucket = DEFAULTS.bucket } = balance;
  if (typeof bucket !== 'string' || !/^[\w-]{1,200}$/.test(bucket))
    throw invalid(`balance.bucket must be made of letters, digits, - and _, not ${show(bucket)}`);
  const read = (name: 'leaseMs' | 'replicas' | 'handoverMs', min: number, max?: number): number =>
    checkInteger(balance[name] ?? DEFAULTS[name], `balance.${name}`, min, max);
  return {
    bucket,
    leaseMs: read('leaseMs', 100),
    replicas: read('replicas', 1, 5),
    handoverMs: read('handoverMs', 0),
  };
}
