// What balanced instances store: `<queue>.table` and `<queue>.lease.<slot>`, each the JSON of its
// interface below plus `"v": 1`, with partitions as ranges. Releases share a bucket, so every later one
// has to read this. Unknown members are ignored, and dropped by the next write; another `v` is refused.
import { Buffer } from 'node:buffer';
import { isRecord, malformed, messageOf, show } from '../errors.js';
import { formatRanges, parseRanges } from './ranges.js';

/** An instance's row in the table, for as long as one lease lasts. */
export interface Member {
  readonly id: string;
  /** Numbers the key of its lease. Slots are reused, so that keys do not pile up. */
  readonly slot: number;
  readonly leaseMs: number;
  readonly leaving: boolean;
  /** Only the holder of a partition may run its handlers. */
  readonly holds: readonly number[];
  /** The partitions that it is to hold next. */
  readonly gets: readonly number[];
  /** Those of `gets` to which it has subscribed. */
  readonly ready: readonly number[];
}

/** Who holds what in one queue. It is only ever replaced by compare-and-set. */
export interface Table {
  /** Tells this table from one in a bucket that was deleted. */
  readonly origin: string;
  readonly partitions: number;
  /** Raised by every write in which a member takes a partition. */
  readonly epoch: number;
  readonly members: readonly Member[];
}

export interface LeaseRecord {
  readonly id: string;
  /** Written by another member, which has seen the lease run out. */
  readonly ended: boolean;
}

const VERSION = 1;

export const tableKey = (queue: string): string => `${keyToken(queue)}.table`;
export const leaseKey = (queue: string, slot: number): string => `${keyToken(queue)}.lease.${slot}`;

export function encodeTable({ origin, partitions, epoch, members }: Table): string {
  const rows = members.map(({ id, slot, leaseMs, leaving, holds, gets, ready }) => ({
    id,
    slot,
    leaseMs,
    leaving,
    holds: formatRanges(holds),
    gets: formatRanges(gets),
    ready: formatRanges(ready),
  }));
  return JSON.stringify({ v: VERSION, origin, partitions, epoch, members: rows });
}

/** Throws `MALFORMED`. */
export function decodeTable(text: string): Table {
  return decode(text, 'the table of partitions', (table) => {
    const partitions = field(table, 'partitions', isCount);
    const members = field(table, 'members', isRecords).map((row) => ({
      id: field(row, 'id', isString),
      slot: field(row, 'slot', isCount),
      leaseMs: field(row, 'leaseMs', isCount),
      leaving: row.leaving === true,
      holds: ranges(row, 'holds', partitions),
      gets: ranges(row, 'gets', partitions),
      ready: ranges(row, 'ready', partitions),
    }));
    return {
      origin: field(table, 'origin', isString),
      partitions,
      epoch: field(table, 'epoch', isCount),
      members,
    };
  });
}

export function encodeLease({ id, ended }: LeaseRecord): string {
  return JSON.stringify({ v: VERSION, id, ended });
}

/** Throws `MALFORMED`. */
export function decodeLease(text: string): LeaseRecord {
  return decode(text, 'a lease', (lease) => ({
    id: field(lease, 'id', isString),
    ended: lease.ended === true,
  }));
}

/** A key allows fewer characters than a subject does. The bytes of the others are written as `=xx`. */
function keyToken(queue: string): string {
  return queue.replace(/[^\w-]+/g, (run) => Buffer.from(run).toString('hex').replace(/../g, '=$&'));
}

type Fields = Record<string, unknown>;

const isString = (value: unknown): value is string => typeof value === 'string';
const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0;
const isRecords = (value: unknown): value is Fields[] => Array.isArray(value) && value.every(isRecord);

function decode<T>(text: string, what: string, read: (record: Fields) => T): T {
  try {
    const record: unknown = JSON.parse(text);
    if (!isRecord(record)) throw new Error('it is not an object');
    const version = field(record, 'v', isCount);
    if (version !== VERSION) throw new Error(`it has version ${version}, which takes a later ibus-nats`);
    return read(record);
  } catch (error) {
    throw malformed(`${what} in the bucket cannot be read: ${messageOf(error)}`, error);
  }
}

function field<T>(record: Fields, name: string, fits: (value: unknown) => value is T): T {
  const value = record[name];
  if (fits(value)) return value;
  throw new Error(`its ${name} is ${show(value)}`);
}

function ranges(row: Fields, name: string, count: number): number[] {
  const partitions = parseRanges(field(row, name, isString), count);
  if (partitions) return partitions;
  throw new Error(`its ${name} is ${show(row[name])}`);
}
