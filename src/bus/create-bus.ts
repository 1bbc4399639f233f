import { ReplaySubject } from 'rxjs';
import { waitUntil } from '../async/alarm.js';
import { InFlight } from '../async/in-flight.js';
import { ignore } from '../async/promises.js';
import { pace } from '../async/scheduler.js';
import { nextTurn } from '../async/turns.js';
import { BusError, checkBoolean, checkKeys, errorReporter, invalid } from '../errors.js';
import { requestJson } from '../service/json-api.js';
import { graceDeadline, SERVER_WAIT_MS, type Lifecycle } from '../service/lifecycle.js';
import { ServiceInstance } from '../service/service-instance.js';
import { checkRetry } from '../transport/call-options.js';
import { connectToServers, type OwnConnection } from '../transport/connect.js';
import type { Connection, ConnectionState } from '../transport/connection.js';
import { Transport } from '../transport/transport.js';
import type { Bus } from './bus.js';
import { OWNED_CALLS, OWNER, type CallOwner, type Failable, type OwnedCalls } from './call-owner.js';
import type { BusContext } from './context.js';
import { INTERNALS, type BusInternals } from './internals.js';
import { resolveLimits, resolveQueues, type BusOptions } from './options.js';
import { Ticker } from '../flow/ticker.js';
import { Paths } from '../flow/path.js';
import { Requester } from './calling/requester.js';
import { serve } from './serving/serve.js';

const KEYS = [
  'queues',
  'servers',
  'connectionOptions',
  'connection',
  'wire',
  'extended',
  'retry',
  'verbose',
  'onError',
  'limits',
];

/**
 * Connects to NATS, or adopts your connection. Its own connection is redialled every second for as
 * long as the server is away; only the first attempt fails, with `CLOSED` or `PERMISSION`.
 *
 * @example
 * const bus = await createBus({ servers: 'nats://127.0.0.1:4222', queues: { orders: 100 } });
 */
export async function createBus(options: BusOptions): Promise<Bus> {
  checkKeys(options, 'the options of createBus', KEYS);
  const { servers, connectionOptions, connection, extended = true, verbose = false, onError } = options;
  const queues = resolveQueues(options);
  const limits = resolveLimits(options.limits);
  const retry = checkRetry(options.retry === undefined ? false : options.retry);
  checkBoolean(extended, 'extended');
  checkBoolean(verbose, 'verbose');
  const report = errorReporter(onError);
  if (connection !== undefined) {
    if (servers !== undefined || connectionOptions !== undefined) {
      throw invalid('give either connection, or servers and connectionOptions');
    }
    if (typeof connection?.subscribe !== 'function')
      throw invalid('connection is not a NATS connection; await it first');
  }

  const own = connection ? undefined : await connectToServers(servers, connectionOptions);
  const transport = new Transport((own ?? connection) as Connection, report);
  return assemble(
    {
      transport,
      queues,
      limits,
      extended,
      verbose,
      retry,
      ticker: new Ticker(() => transport.flush()),
      paths: new Paths(),
    },
    own,
  );
}

function assemble(context: BusContext, own: OwnConnection | undefined): Bus {
  const { transport } = context;
  const requester = new Requester(context);
  const edgeCalls = new InFlight<Failable>();
  const services = new Set<Lifecycle>();
  const status = new ReplaySubject<ConnectionState>(1);
  let closing = false;
  /** Set when the grace period of `close` is over. */
  let cutOff: BusError | undefined;

  status.next(transport.state);
  transport.watch({
    stateChanged(state, error) {
      if (error && !closing) transport.onError(error);
      status.next(state);
      if (error) status.complete();
    },
  });

  /** Handlers that are finishing their work during `close` may still need to make calls. */
  function takesCalls(): boolean {
    return !closing || [...services].some((service) => service.busy);
  }

  /** @param admitted Whether this goes on with a call that was made in time. */
  function checkOpen(admitted = false): void {
    if (transport.closedError) throw transport.closedError;
    if (!admitted && !takesCalls()) throw new BusError('CLOSED', 'the bus is closed');
  }

  /** A contract's call goes back and forth between the two sets, which takes it less than a turn. */
  async function callsEnded(): Promise<void> {
    while (!cutOff && edgeCalls.size + requester.calls.size > 0) {
      await Promise.all([edgeCalls.emptied(), requester.calls.emptied()]);
      await new Promise<void>(nextTurn);
    }
  }

  const ownedCalls: OwnedCalls = {
    budget: requester.retryBudget,
    isOpen: takesCalls,
    add: (call) => (cutOff ? call.fail(cutOff) : edgeCalls.add(call)),
    delete: (call) => edgeCalls.delete(call),
  };

  function adopt(lifecycle: Lifecycle): void {
    if (closing || transport.closedError) {
      void lifecycle.stop(0);
      throw transport.closedError ?? new BusError('CLOSED', 'the bus is closed');
    }
    services.add(lifecycle);
    void lifecycle.stopped.then(() => services.delete(lifecycle));
  }

  const bus: Bus & { [INTERNALS]: BusInternals; [OWNED_CALLS]: OwnedCalls } = {
    queues: Object.freeze(
      Object.fromEntries([...context.queues].map(([name, queue]) => [name, queue.partitions])),
    ),
    limits: context.limits,
    status: status.asObservable(),
    pace,
    sendRequest2: (request, options) =>
      requester.send(request, options, (options as { [OWNER]?: CallOwner } | undefined)?.[OWNER], checkOpen),
    serve: (options) => serve(context, options, ({ lifecycle }) => adopt(lifecycle)),
    async addService(config) {
      const instance = new ServiceInstance(transport, config, undefined, context.limits.maxBufferedBytes);
      adopt(instance.lifecycle);
      await instance.announce().catch(async (error: unknown) => {
        await instance.lifecycle.stop(0);
        throw error;
      });
      return instance.service;
    },
    async requestJson(subject, body, options) {
      checkOpen();
      // One that outlasts the grace period fails when the transport is released.
      const call = { fail: ignore };
      edgeCalls.add(call);
      try {
        return await requestJson(transport, subject, body, options);
      } finally {
        edgeCalls.delete(call);
      }
    },
    async close(options) {
      const deadline = graceDeadline(options);
      closing = true;
      await Promise.all([...services].map((service) => service.stop(deadline)));
      await waitUntil(deadline, callsEnded());
      cutOff = new BusError('CLOSED', 'the bus was closed before the answer was complete');
      for (const call of edgeCalls.list()) call.fail(cutOff);
      requester.failAll(cutOff);
      await waitUntil(performance.now() + SERVER_WAIT_MS, transport.flush());
      transport.release();
      if (own) await own.close();
    },
    [Symbol.asyncDispose]: () => bus.close(),
    [OWNED_CALLS]: ownedCalls,
    [INTERNALS]: { context, requester, edgeCalls, checkOpen, adopt },
  };
  return bus;
}
