import {
  ValueType,
  type Counter,
  type Histogram,
  type MeterProvider,
  type UpDownCounter,
} from '@opentelemetry/api';
import { SCOPE } from './conventions.js';

/** Makes the three kinds of instrument that this library uses. */
export interface Meter {
  readonly count: (name: string, unit: string, description: string) => Counter;
  readonly level: (name: string, unit: string, description: string) => UpDownCounter;
  readonly seconds: (name: string, buckets: number[], description: string) => Histogram;
}

/** Runs `create` once for each provider. Ask at each use: an instrument made before the SDK was registered stays mute. */
export function perProvider<T>(create: (meter: Meter) => T): (provider: MeterProvider) => T {
  const created = new WeakMap<MeterProvider, T>();
  return (provider) => {
    if (!created.has(provider)) created.set(provider, create(meterOf(provider)));
    return created.get(provider)!;
  };
}

function meterOf(provider: MeterProvider): Meter {
  const meter = provider.getMeter(SCOPE);
  const valueType = ValueType.INT;
  return {
    count: (name, unit, description) => meter.createCounter(name, { unit, description, valueType }),
    level: (name, unit, description) => meter.createUpDownCounter(name, { unit, description, valueType }),
    seconds: (name, explicitBucketBoundaries, description) =>
      meter.createHistogram(name, { unit: 's', description, advice: { explicitBucketBoundaries } }),
  };
}
