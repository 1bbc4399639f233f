import type { MeterProvider } from '@opentelemetry/api';
import type { LeaseObserver } from '../balance/telemetry.js';
import { perProvider } from './meter.js';

/** In seconds: from a planned move, past a crash and an election, to a long outage. */
const BUCKETS = [0.01, 0.05, 0.1, 0.5, 1, 2.5, 5, 7.5, 10, 15, 30, 60, 300];

const instrumentsOf = perProvider(({ count, level, seconds }) => ({
  partitions: level('ibus.balance.partitions', '{partition}', 'Partitions held under a lease'),
  /** What each instance has added to `partitions` so far. */
  counted: new WeakMap<object, number>(),
  moves: count('ibus.balance.moves', '{partition}', 'Times that an instance began to serve a partition'),
  unheld: seconds(
    'ibus.balance.unheld.duration',
    BUCKETS,
    'Time from the last holder of a partition until the next one serves it',
  ),
  lostLeases: count('ibus.balance.lost_leases', '{lease}', 'Leases that ended without a stop'),
  hookFailures: count('ibus.balance.hook_failures', '{call}', 'Hooks that hung, and onAssigned that threw'),
}));

export function createLeaseObserver(provider: () => MeterProvider): LeaseObserver {
  const instruments = (): ReturnType<typeof instrumentsOf> => instrumentsOf(provider());
  return {
    holds(instance, queue, count) {
      const { partitions, counted } = instruments();
      partitions.add(count - (counted.get(instance) ?? 0), { 'ibus.queue': queue });
      counted.set(instance, count);
    },
    took(queue, unheldMs) {
      const { moves, unheld } = instruments();
      moves.add(1, { 'ibus.queue': queue });
      if (unheldMs !== undefined) unheld.record(unheldMs / 1000, { 'ibus.queue': queue });
    },
    leaseLost: (queue) => instruments().lostLeases.add(1, { 'ibus.queue': queue }),
    hookFailed: (queue) => instruments().hookFailures.add(1, { 'ibus.queue': queue }),
  };
}
