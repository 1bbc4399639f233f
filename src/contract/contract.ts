import { declareMethods } from '../bus/telemetry.js';
import { checkInteger, checkKeys, invalid, isRecord, show } from '../errors.js';
import type { ContractMethod } from './method.js';
import { checkName, tableOf } from './names.js';
import { nameDeclarations } from './rpc-error.js';

export type MethodTable = Readonly<Record<string, ContractMethod>>;

/** Says so little that `unary` and `stream` cannot infer from it what their options leave out. */
type Kinds = Readonly<Record<string, { readonly kind: ContractMethod['kind'] }>>;

/** The methods of one queue, which services implement and clients call. */
export interface Contract<Methods = MethodTable> {
  readonly queue: string;
  readonly partitions: number;
  /** For `createBus`. Spread several together for a bus that has more than one contract. */
  readonly queues: Readonly<Record<string, number>>;
  readonly methods: Methods;
}

/** The `meta` of any method of a contract. A member that only some have may be `undefined`. */
export type MetaOf<Of extends Contract> = WithMembersOf<Of['methods'][keyof Of['methods']]['meta']>;

type WithMembersOf<Each, All = Each> = Each extends object
  ? Each & { readonly [Name in Exclude<All extends object ? keyof All : never, keyof Each>]?: undefined }
  : Each;

/** Keeps the place where a contract is used from deciding what its methods are. */
type Settled<T> = [T][T extends unknown ? 0 : never];

/** Shared by all installed copies of this package. */
const MARK = Symbol.for('ibus-nats.Contract');

/**
 * Defines a contract, or throws `INVALID_ARGUMENT`. `partitions` defaults to 1.
 *
 * @example
 * const orders = defineContract({
 *   queue: 'orders',
 *   methods: { get: unary({ input: Ref, output: Order }), list: stream({ item: Order }) },
 * });
 */
export function defineContract<Methods extends Kinds>(definition: {
  queue: string;
  partitions?: number | undefined;
  methods: Methods;
}): Contract<Settled<Methods>> {
  checkKeys(definition, 'a contract', ['queue', 'partitions', 'methods']);
  const { queue, partitions = 1 } = definition;
  if (typeof queue !== 'string' || !queue.split('.').every((token) => /^[^\s*>]+$/.test(token)))
    throw invalid(`queue must be a name without whitespace, wildcards or stray dots, not ${show(queue)}`);
  checkInteger(partitions, 'partitions', 1);
  const methods = tableOf(definition.methods, 'methods', checkMethod) as Methods;
  declareMethods(queue, Object.keys(methods));
  for (const [name, method] of Object.entries(methods))
    nameDeclarations(`${queue} ${name}`, method as ContractMethod);
  const queues = Object.freeze({ [queue]: partitions });
  return Object.freeze({ queue, partitions, queues, methods, [MARK]: true });
}

function checkMethod(name: string, method: unknown): void {
  checkName(name, 'method');
  if (!isRecord(method) || (method.kind !== 'unary' && method.kind !== 'stream') || !isRecord(method.errors))
    throw invalid(`the method ${name} must be made by unary() or stream(), not ${show(method)}`);
}

export function isContract(value: unknown): value is Contract {
  return isRecord(value) && MARK in value;
}

export function checkContract(value: unknown): void {
  if (!isContract(value)) throw invalid(`a contract must be made by defineContract, not ${show(value)}`);
}
