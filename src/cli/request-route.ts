// Finds the partition count and the wire of the queue that a request goes to.
import { ignore } from '../async/promises.js';
import { responseResult, type Result } from '../bus/result.js';
import type { Packet, Wire } from '../codec/packet.js';
import type { RequestInput } from '../codec/request.js';
import { checkWire } from '../codec/wire.js';
import { BusError, checkInteger, invalid, isRecord, show } from '../errors.js';
import type { Connection } from '../transport/connection.js';
import type { Invocation } from './command.js';
import { CONNECTION_FLAGS, logsIn, withBusOn } from './connection.js';
import { discoverQueue, DISCOVERY_FLAGS, discoverySettings } from './discovery.js';
import { parseInteger, type FlagValues } from './flags.js';
import { EXCHANGE_FLAGS } from './queue-flags.js';
import type { Layout } from './shares.js';

export const ROUTE_FLAGS = {
  partitions: { type: 'string', value: 'count', help: "the queue's partition count; default: ask discovery" },
  wire: { ...EXCHANGE_FLAGS.wire, help: 'trailing or leading; default: as discovered, else trailing' },
  ...DISCOVERY_FLAGS,
  ...CONNECTION_FLAGS,
} as const;

type Routing = Invocation<typeof ROUTE_FLAGS>;

interface Route {
  readonly count: number;
  readonly wire: Wire;
}

/** Throws `INVALID_ARGUMENT`, so a command calls it before it dials. */
export function givenRoute(flags: FlagValues<typeof ROUTE_FLAGS>): Partial<Route> {
  const { partitions, wire } = flags;
  discoverySettings(flags);
  return {
    count: partitions === undefined ? undefined : parseInteger(partitions, '--partitions', 1),
    wire: wire === undefined ? undefined : checkWire(wire),
  };
}

/** Asks discovery unless the count or the partition is given, since a user may have no right to ask. */
export async function findRoute(
  connection: Connection,
  invocation: Routing,
  { queueId, wsid, partitionNumber }: RequestInput,
): Promise<Route> {
  const { count, wire } = givenRoute(invocation.flags);
  if (count !== undefined) return { count, wire: wire ?? 'trailing' };
  if (partitionNumber !== undefined) return { count: partitionNumber + 1, wire: wire ?? 'trailing' };
  const found = await lookUp(connection, invocation, queueId);
  if (typeof found !== 'string') return { count: found.count, wire: wire ?? found.wire };
  if (wsid === 0n) return { count: 1, wire: wire ?? 'trailing' };
  throw invalid(
    `the partition count of queue ${show(queueId)} is unknown: ${found}; pass --partitions <count> or --partition <number>`,
  );
}

/** Makes up for what discovery would have told of a request with `--partition`, or throws `error` again. */
export async function afterBlindFailure(
  connection: Connection,
  invocation: Routing,
  { queueId, partitionNumber }: RequestInput,
  error: BusError,
): Promise<Result> {
  const { flags } = invocation;
  if (partitionNumber === undefined || flags.partitions !== undefined) throw error;
  if (error.code === 'NO_RESPONDERS' && !logsIn(flags)) {
    const found = await lookUp(connection, invocation, queueId);
    if (typeof found !== 'string') checkInteger(partitionNumber, '--partition', 0, found.count - 1);
  }
  const packet =
    error.code === 'MALFORMED' && isRecord(error.cause) ? (error.cause.packet as Packet) : undefined;
  if (flags.wire === undefined && packet?.kind === 'response') return responseResult(packet, undefined);
  throw error;
}

/** Gives the reason if discovery has no answer. */
function lookUp(connection: Connection, invocation: Routing, queue: string): Promise<Layout | string> {
  return withBusOn(connection, invocation, { queues: {}, onError: ignore }, async (bus) => {
    try {
      const found = await discoverQueue(bus, invocation, queue);
      return found ?? 'no instance of it answered discovery, as Go services never do';
    } catch (error) {
      if (error instanceof BusError && error.code === 'PERMISSION') return error.message;
      throw error;
    }
  });
}
