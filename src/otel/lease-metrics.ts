import {
  ValueType,
  type Counter,
  type Histogram,
  type MeterProvider,
  type UpDownCounter,
} from '@opentelemetry/api';
import type { LeaseObserver } from '../balance/telemetry.js';
import { SCOPE } from './conventions.js';

interface LeaseInstruments {
  readonly partitions: UpDownCounter;
  /** What each instance has added to `partitions` so far. */
  readonly counted: WeakMap<object, number>;
  readonly moves: Counter;
  readonly unheld: Histogram;
  readonly lostLeases: Counter;
  readonly hookFailures: Counter;
}

/** In seconds: from a planned move, past a crash and an election, to a long outage. */
const BUCKETS = [0.01, 0.05, 0.1, 0.5, 1, 2.5, 5, 7.5, 10, 15, 30, 60, 300];

const byProvider = new WeakMap<MeterProvider, LeaseInstruments>();

/** @param provider Asked for each time, because an instrument made before the SDK was registered stays mute. */
export function createLeaseObserver(provider: () => MeterProvider): LeaseObserver {
  const instruments = (): LeaseInstruments => instrumentsOf(provider());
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

function instrumentsOf(provider: MeterProvider): LeaseInstruments {
  const instruments = byProvider.get(provider) ?? createInstruments(provider);
  byProvider.set(provider, instruments);
  return instruments;
}

function createInstruments(provider: MeterProvider): LeaseInstruments {
  const meter = provider.getMeter(SCOPE);
  const count = (name: string, unit: string, description: string): Counter =>
    meter.createCounter(name, { unit, description, valueType: ValueType.INT });
  return {
    partitions: meter.createUpDownCounter('ibus.balance.partitions', {
      unit: '{partition}',
      description: 'Partitions held under a lease',
      valueType: ValueType.INT,
    }),
    counted: new WeakMap(),
    moves: count('ibus.balance.moves', '{partition}', 'Times that an instance began to serve a partition'),
    unheld: meter.createHistogram('ibus.balance.unheld.duration', {
      unit: 's',
      description: 'Time from the last holder of a partition until the next one serves it',
      advice: { explicitBucketBoundaries: BUCKETS },
    }),
    lostLeases: count('ibus.balance.lost_leases', '{lease}', 'Leases that ended without a stop'),
    hookFailures: count('ibus.balance.hook_failures', '{call}', 'Hooks that hung, and onAssigned that threw'),
  };
}
