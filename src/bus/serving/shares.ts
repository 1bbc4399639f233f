// The two ways in which an instance comes by its partitions.
import { hostname } from 'node:os';
import { Balancer } from '../../balance/balancer.js';
import type { BalanceHooks, BalanceSettings } from '../../balance/options.js';
import { formatRanges } from '../../balance/ranges.js';
import { BusError } from '../../errors.js';
import { graceDeadline } from '../../service/lifecycle.js';
import { Routes } from '../../service/routes.js';
import type { ServiceInstance } from '../../service/service-instance.js';
import type { Dispatcher } from './dispatcher.js';
import { LeasedPartition, type LeaseTerms } from './leased-partition.js';
import type { PartitionEndpoints } from './partition-endpoints.js';

/** The metadata by which tools recognise a service of ours. The last two come with `balance`. */
export const METADATA = {
  queue: 'ibus.queue',
  count: 'ibus.partitions',
  served: 'ibus.served',
  wire: 'ibus.wire',
  balance: 'ibus.balance',
  host: 'ibus.host',
};

export interface Share {
  readonly partitions: number[];
  /** Whether it serves all that it should. */
  readonly ready: boolean;
  /** Resolves once requests reach this instance. */
  listen(): Promise<void>;
  /** Comes last, so that under `max_subscriptions` it takes nothing from the rest. Never rejects. */
  listenForUploads?(): Promise<void>;
}

export interface ServiceParts {
  readonly instance: ServiceInstance;
  readonly dispatcher: Dispatcher;
  readonly endpoints: PartitionEndpoints;
}

export function fixedShare({ instance, dispatcher, endpoints }: ServiceParts, numbers: number[]): Share {
  const partitions = numbers.map((number) => dispatcher.addPartition(number));
  for (const partition of partitions) endpoints.declare(partition);
  const routes = partitions.flatMap((partition) => dispatcher.requestRoutes(partition));
  const { lifecycle } = instance;
  const served = (): number[] =>
    partitions.filter(({ subject }) => !lifecycle.isRefused(subject, subject)).map(({ number }) => number);
  // Tools of the first release read a single range, with both its ends.
  instance.liveMetadata = () => ({ [METADATA.served]: formatRanges(served()).replace(/^\d+$/, '$&-$&') });
  return {
    get partitions() {
      return served();
    },
    get ready() {
      return served().length === partitions.length;
    },
    listen: () =>
      lifecycle.listen(
        'intake',
        routes.filter(({ optional }) => !optional),
      ),
    async listenForUploads() {
      if (lifecycle.stopping) return;
      const { transport } = dispatcher.context;
      const uploads = new Routes(transport);
      lifecycle.addWorkload({
        busy: false,
        drain: () => uploads.drain(),
        endAll: () => uploads.unsubscribe(),
      });
      await uploads.add(routes.filter(({ optional }) => optional)).catch((error: BusError) => {
        // All go, to leave room for the application's other subscriptions.
        uploads.unsubscribe();
        if (error.code !== 'CLOSED')
          transport.onError(withoutUploads(error), { queue: dispatcher.queue.name });
      });
    },
  };
}

export function balancedShare(
  { instance, dispatcher, endpoints }: ServiceParts,
  settings: BalanceSettings,
  hooks: BalanceHooks,
): Share {
  const { lifecycle } = instance;
  const { queue, context } = dispatcher;
  let started = false;
  let refusal: BusError | undefined;
  let uploadsRefused = false;
  function giveWay(error: BusError): void {
    if (refusal) return;
    refusal = error;
    if (started) context.transport.onError(error, { queue: queue.name });
    void lifecycle.stop(graceDeadline(), error);
  }
  const terms: LeaseTerms = {
    dispatcher,
    endpoints,
    mayStart: () => balancer.mayStart(),
    // As a member it would keep the partition from instances that can serve it.
    refused: giveWay,
    uploadsRefused(error) {
      if (!uploadsRefused) context.transport.onError(withoutUploads(error), { queue: queue.name });
      uploadsRefused = true;
    },
  };
  const balancer: Balancer = new Balancer(context.transport, {
    ...settings,
    queue: queue.name,
    partitions: queue.partitions,
    hooks,
    open: (number) => new LeasedPartition(number, terms),
    stopping: () => lifecycle.stopping,
    giveWay,
  });
  lifecycle.addWorkload(balancer);
  instance.liveMetadata = () => ({
    [METADATA.served]: formatRanges(balancer.held),
    [METADATA.balance]: settings.bucket,
    [METADATA.host]: hostname(),
  });
  return {
    get partitions() {
      return balancer.held;
    },
    get ready() {
      return balancer.ready;
    },
    async listen() {
      await balancer.start().catch((error: unknown) => Promise.reject(refusal ?? error));
      started = true;
    },
  };
}

function withoutUploads(error: BusError): BusError {
  const message = `${error.message}; requests are served all the same, but not uploads or bodies over max_payload`;
  return new BusError(error.code, message, { cause: error });
}
