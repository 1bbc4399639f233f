import { connect as connectV3 } from '@nats-io/transport-node';
import { connect as connectV2 } from 'nats';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { startNatsServer } from '../../dev/nats-server.js';
import { createBus } from '../../src/index.js';
import { createMemoryConnection } from '../../src/testing.js';

/** A server for all the tests of a file or a `describe` block. Its fields are set once they run. */
export function sharedServer(options?) {
  const server = {} as Awaited<ReturnType<typeof startNatsServer>>;
  beforeAll(async () => void Object.assign(server, await startNatsServer(options)));
  afterAll(() => server.stop());
  return server;
}

/** A server for the current test alone. */
export async function ownServer(options?) {
  const server = await startNatsServer(options);
  onTestFinished(() => server.stop());
  return server;
}

/** A bus that is closed after the current test. `errors` collects what went to `onError`. */
export async function openBus(options) {
  const errors = [];
  const bus = await createBus({ queues: { q: 4 }, onError: (error) => errors.push(error), ...options });
  onTestFinished(() => bus.close({ graceMs: 0 }));
  return Object.assign(bus, { errors });
}

/** A plain `nats` 2 connection that is closed after the current test. */
export async function openClient(server, options = {}) {
  const connection = await connectV2({ servers: server.url, ...options });
  onTestFinished(() => connection.close());
  return connection;
}

export async function openClientV3(server, options = {}) {
  const connection = await connectV3({ servers: server.url, ...options });
  onTestFinished(() => connection.close());
  return connection;
}

/** Each gives two connections that reach each other: the caller's, then the handler's. */
export const CONNECTION_KINDS = {
  memory: async () => Array(2).fill(createMemoryConnection()),
  'nats 2': (server) => Promise.all([openClient(server), openClient(server)]),
  'nats 3': (server) => Promise.all([openClientV3(server), openClientV3(server)]),
};

/** A caller and a service for queue `q`, on a bus each. `call` sends to partition 0. */
export async function openPair(
  where,
  handler,
  { caller: callerOptions, host: hostOptions, serve, ...both } = {} as Record<string, object>,
) {
  const [callerSide, hostSide] = Array.isArray(where)
    ? where.map((connection) => ({ connection }))
    : Array(2).fill({ servers: where.url });
  const caller = await openBus({ ...callerSide, ...both, ...callerOptions });
  const host = await openBus({ ...hostSide, ...both, ...hostOptions });
  const service = await host.serve({ queue: 'q', handler, ...serve });
  const call = (request = {}, options?) => caller.sendRequest2({ queueId: 'q', ...request }, options);
  return { caller, host, service, call };
}

/** The three ways that a stream can travel. */
export const MODES = {
  extended: {},
  trailing: { extended: false },
  leading: { extended: false, wire: 'leading' },
};
