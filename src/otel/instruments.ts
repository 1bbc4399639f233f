import type { Counter, Histogram, UpDownCounter } from '@opentelemetry/api';
import type { Side } from '../bus/telemetry.js';
import { perProvider } from './meter.js';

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

export const instrumentsOf = perProvider(({ count, level, seconds }): Instruments => {
  const ofSide = (side: Side): SideInstruments => ({
    duration: seconds(
      `rpc.${side}.call.duration`,
      BUCKETS,
      'Time from the start of a call to the end of its answer',
    ),
    openStreams: level(`ibus.${side}.open_streams`, '{stream}', 'Streamed answers under way'),
    repairs: count(`ibus.${side}.repairs`, '{repair}', 'Times that missed frames were sent again'),
  });
  return {
    client: ofSide('client'),
    server: ofSide('server'),
    backlog: level('ibus.server.backlog', '{request}', 'Requests that wait for their handler'),
    retries: count('ibus.client.retries', '{retry}', 'Attempts after the first, resumed streams included'),
  };
});
