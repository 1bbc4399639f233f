import type { Wire } from '../codec/packet.js';
import { checkWire } from '../codec/wire.js';
import { checkInteger, checkKeys, invalid, isRecord, show, type ErrorOrigin } from '../errors.js';
import type { Retry } from '../transport/call-options.js';
import type { ConnectionOptions } from '../transport/connect.js';
import type { Connection } from '../transport/connection.js';
import { isLiteralSubject } from '../transport/subjects.js';

/** Bounds on memory. All are positive integers; `maxBacklog` may be 0. */
export interface Limits {
  /** How far a handler may run ahead of its reader, per stream. Default 1 MiB. */
  windowBytes: number;
  /** Unread data per stream or section, the largest element or response, and a service's whole backlog. Default 64 MiB. */
  maxBufferedBytes: number;
  /** Waiting requests per partition. Default 4096. */
  maxBacklog: number;
  /** Open streams per service, past which new requests get 503. Default 16 384. */
  maxStreams?: number;
}

/** The options of `createBus`. */
export interface BusOptions {
  /** Each queue's name and number of partitions. May be empty. */
  queues: Readonly<Record<string, number>>;
  /** An array, or a string split at `;` or `,`. Default `nats://127.0.0.1:4222`. */
  servers?: string | readonly string[] | undefined;
  /** Credentials, TLS and other options of the `nats` client. */
  connectionOptions?: ConnectionOptions | undefined;
  /** Your own connection, in place of `servers`. The bus never closes it. */
  connection?: Connection | undefined;
  /** The packet layout, for all queues or by queue. Default `'trailing'`. */
  wire?: Wire | Readonly<Record<string, Wire>> | undefined;
  /** Whether to offer and accept flow control, cancellation, loss detection and any size. Default true. */
  extended?: boolean | undefined;
  /** The default of every call. Default false: no request is ever sent again. */
  retry?: Retry | undefined;
  /** Logs every packet to standard error, as `DEBUG=ibus:*` does. */
  verbose?: boolean | undefined;
  /** Gets the errors that have no caller to go to, such as a handler's, and the request they came from. Default: standard error. */
  onError?: ((error: unknown, origin?: ErrorOrigin) => void) | undefined;
  limits?: { [Name in keyof Limits]?: number | undefined } | undefined;
}

export interface Queue {
  readonly name: string;
  readonly partitions: number;
  readonly wire: Wire;
}

const DEFAULT_LIMITS: Required<Limits> = {
  windowBytes: 1 << 20,
  maxBufferedBytes: 64 << 20,
  maxBacklog: 4096,
  maxStreams: 16_384,
};
const MAX_QUEUE_NAME_LENGTH = 255;

export function resolveLimits(limits: BusOptions['limits'] = {}): Required<Limits> {
  checkKeys(limits, 'limits', Object.keys(DEFAULT_LIMITS));
  const read = (name: keyof Limits, min: number): number =>
    checkInteger(limits[name] ?? DEFAULT_LIMITS[name], `limits.${name}`, min);
  const maxBufferedBytes = read('maxBufferedBytes', 1);
  const windowBytes = Math.min(read('windowBytes', 1), maxBufferedBytes);
  return Object.freeze({
    windowBytes,
    maxBufferedBytes,
    maxBacklog: read('maxBacklog', 0),
    maxStreams: read('maxStreams', 1),
  });
}

export function resolveQueues({ queues, wire = 'trailing' }: BusOptions): ReadonlyMap<string, Queue> {
  if (!isRecord(queues) || Symbol.iterator in queues) {
    throw invalid('queues must be a plain object of queue names and partition counts');
  }
  if (isRecord(wire)) checkKeys(wire, 'wire', Object.keys(queues));
  else checkWire(wire);

  const resolved = new Map<string, Queue>();
  for (const [name, count] of Object.entries(queues)) {
    if (!isLiteralSubject(name) || name.length > MAX_QUEUE_NAME_LENGTH) {
      const rule = `1 to ${MAX_QUEUE_NAME_LENGTH} characters without whitespace, wildcards or stray dots`;
      throw invalid(`the queue name ${show(name)} cannot be a NATS subject: use ${rule}`);
    }
    const partitions = checkInteger(count, `the partition count of queue ${show(name)}`, 1);
    const own = typeof wire === 'string' ? wire : Object.hasOwn(wire, name) ? wire[name] : 'trailing';
    resolved.set(name, { name, partitions, wire: checkWire(own) });
  }
  for (const queue of resolved.values()) checkDistinctSubjects(queue, resolved);
  return resolved;
}

/** A subject is a name and a number with nothing between, so `a1` partition 0 is also `a` partition 10. */
function checkDistinctSubjects({ name }: Queue, queues: ReadonlyMap<string, Queue>): void {
  for (let cut = name.search(/\d*$/); cut < name.length; cut++) {
    const other = queues.get(name.slice(0, cut));
    const partition = Number(`${name.slice(cut)}0`);
    if (other && name[cut] !== '0' && partition < other.partitions) {
      throw invalid(
        `queue ${name} partition 0 and queue ${other.name} partition ${partition} share a subject`,
      );
    }
  }
}

export function queueNamed(queues: ReadonlyMap<string, Queue>, name: string): Queue {
  const queue = queues.get(name);
  if (queue) return queue;
  throw invalid(`unknown queue ${show(name)}; this bus has ${[...queues.keys()].join(', ') || 'no queues'}`);
}
