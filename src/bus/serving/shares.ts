// The two ways in which an instance comes by its partitions.
import { hostname } from 'node:os';
import { Balancer } from '../../balance/balancer.js';
import type { BalanceHooks, BalanceSettings } from '../../balance/options.js';
import { formatRanges } from '../../balance/ranges.js';
import type { BusError } from '../../errors.js';
import { graceDeadline } from '../../service/lifecycle.js';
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
  /** Resolves once requests reach this instance. */
  listen(): Promise<void>;
}

export interface ServiceParts {
  readonly instance: ServiceInstance;
  readonly dispatcher: Dispatcher;
  readonly endpoints: PartitionEndpoints;
}

export function fixedShare({ instance, dispatcher, endpoints }: ServiceParts, numbers: number[]): Share {
  const partitions = numbers.map((number) => dispatcher.addPartition(number));
  for (const partition of partitions) endpoints.declare(partition);
  instance.setMetadata({ [METADATA.served]: numbers.length === 0 ? '' : `${numbers[0]}-${numbers.at(-1)}` });
  const routes = partitions.flatMap((partition) => dispatcher.requestRoutes(partition));
  const { lifecycle } = instance;
  return {
    get partitions() {
      return partitions.filter(({ subject }) => !lifecycle.isRefused(subject, subject)).map(({ number }) => number);
    },
    listen: () => lifecycle.listen('intake', routes),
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
  const terms: LeaseTerms = {
    dispatcher,
    endpoints,
    checkLease: () => balancer.checkLease(),
    // As a member it would keep the partition from instances that can serve it.
    refused(error) {
      if (refusal) return;
      refusal = error;
      if (started) context.transport.onError(error, { queue: queue.name });
      void lifecycle.stop(graceDeadline(), error);
    },
  };
  const balancer: Balancer = new Balancer(context.transport, {
    ...settings,
    queue: queue.name,
    partitions: queue.partitions,
    hooks,
    open: (number) => new LeasedPartition(number, terms),
    heldChanged: (held) => instance.setMetadata({ [METADATA.served]: formatRanges(held) }),
  });
  lifecycle.addWorkload(balancer);
  instance.setMetadata({ [METADATA.balance]: settings.bucket, [METADATA.host]: hostname() });
  return {
    get partitions() {
      return balancer.held;
    },
    async listen() {
      await balancer.start().catch((error: unknown) => Promise.reject(refusal ?? error));
      started = true;
    },
  };
}
