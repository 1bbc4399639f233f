import { figure, median, table } from '../support/report.js';
import type { Sample, WorkloadName } from './workloads.js';

export const BARE = 'bare nats.js';
export const OURS = 'ibus-nats';
export const PLAIN = 'ibus-nats, extended: false';
export const MOLECULER = 'Moleculer 0.14';

export const TITLES: Record<WorkloadName, string> = {
  echo1: 'Echoes/s, 1 in flight',
  echo64: 'Echoes/s, 64 in flight',
  rows: 'Rows/s, pushed',
  pulledRows: 'Rows/s, for await',
  blobs: 'MB/s, 64 KiB elements',
  shortStreams: 'Three-row streams/s, 64 in flight',
  beside: 'Rows/s with echoes beside them',
};

/** By workload, then by contender: a sample for each round. */
export type Results = Map<WorkloadName, Map<string, Sample[]>>;

export const medianRate = (samples: Sample[]): number => median(samples.map(({ rate }) => rate));

/** The median of the ratios within each round, which cancels drift of the machine between rounds. */
function ratio(samples: Sample[] | undefined, base: Sample[] | undefined): number | undefined {
  return samples && base && median(samples.map(({ rate }, round) => rate / (base[round]?.rate ?? NaN)));
}

export function workloadTables(results: Results): string[] {
  return [...results].map(([workload, contenders]) => {
    const timed = [...contenders.values()][0]?.[0]?.p50 !== undefined;
    const rows = [...contenders].map(([name, samples]) => {
      const rates = samples.map(({ rate }) => rate);
      const latencies = (['p50', 'p99'] as const).map((key) =>
        figure(median(samples.map((sample) => sample[key] ?? NaN))),
      );
      const spread = `${figure(Math.min(...rates))} to ${figure(Math.max(...rates))}`;
      const toBare = ratio(samples, contenders.get(BARE))?.toFixed(2) ?? '';
      return [name, figure(median(rates)), spread, toBare, ...(timed ? latencies : [])];
    });
    return table(
      [TITLES[workload], 'median', 'range', 'to bare', ...(timed ? ['p50 ms', 'p99 ms'] : [])],
      rows,
    );
  });
}

/** Workload, contender, what it is compared with, and the least ratio. */
const TARGETS: [WorkloadName, string, string, number][] = [
  ['rows', OURS, BARE, 2],
  ['pulledRows', OURS, BARE, 1.5],
  ['rows', PLAIN, BARE, 0.8],
  ['echo64', OURS, BARE, 1.5],
  ['echo64', OURS, MOLECULER, 1],
  ['echo1', OURS, BARE, 0.95],
  ['blobs', OURS, BARE, 0.9],
];

export function targetTable(results: Results): string {
  const rows = TARGETS.flatMap(([workload, name, base, least]) => {
    // Against bare rows at their quickest, with a callback, however ours are read.
    const baseline = results.get(workload === 'pulledRows' ? 'rows' : workload)?.get(base);
    const measured = ratio(results.get(workload)?.get(name), baseline);
    if (measured === undefined) return [];
    const against = workload === 'pulledRows' ? `${base}, pushed` : base;
    return [
      [
        TITLES[workload],
        name,
        against,
        `${least}x`,
        `${measured.toFixed(2)}x`,
        measured >= least ? 'met' : '**missed**',
      ],
    ];
  });
  return table(['Target', 'of', 'against', 'at least', 'measured', ''], rows);
}
