import {
  ValueType,
  type Counter,
  type Histogram,
  type MeterProvider,
  type UpDownCounter,
} from '@opentelemetry/api';
import type { Side } from '../bus/telemetry.js';
import { SCOPE } from './conventions.js';

export interface SideInstruments {
  readonly duration: Histogram;
  readonly openStreams: UpDownCounter;
  readonly repairs: Counter;
}

export interface Instruments extends Readonly<Record<Side, SideInstruments>> {
  readonly backlog: UpDownCounter;
  readonly retries: Counter;
}

/** In seconds. The SDK's default suits milliseconds. */
const BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];

const byProvider = new WeakMap<MeterProvider, Instruments>();

/** Asked for each call, because an instrument made before the SDK was registered stays mute. */
export function instrumentsOf(provider: MeterProvider): Instruments {
  const instruments = byProvider.get(provider) ?? createInstruments(provider);
  byProvider.set(provider, instruments);
  return instruments;
}

function createInstruments(provider: MeterProvider): Instruments {
  const meter = provider.getMeter(SCOPE);
  const level = (name: string, unit: string, description: string): UpDownCounter =>
    meter.createUpDownCounter(name, { unit, description, valueType: ValueType.INT });
  const count = (name: string, unit: string, description: string): Counter =>
    meter.createCounter(name, { unit, description, valueType: ValueType.INT });
  const ofSide = (side: Side): SideInstruments => ({
    duration: meter.createHistogram(`rpc.${side}.call.duration`, {
      unit: 's',
      description: 'Time from the start of a call to the end of its answer',
      advice: { explicitBucketBoundaries: BUCKETS },
    }),
    openStreams: level(`ibus.${side}.open_streams`, '{stream}', 'Streamed answers under way'),
    repairs: count(`ibus.${side}.repairs`, '{repair}', 'Times that missed frames were sent again'),
  });
  return {
    client: ofSide('client'),
    server: ofSide('server'),
    backlog: level('ibus.server.backlog', '{request}', 'Requests that wait for their handler'),
    retries: count('ibus.client.retries', '{retry}', 'Attempts after the first, resumed streams included'),
  };
}
