import { figure, median, table } from '../support/report.js';
import type { Sample, WorkloadName } from './workloads.js';

export const BARE = 'bare nats.js';
export const OURS = 'ibus-nats';
export const CONTRACT = 'contract';
export const ZOD = 'contract, zod';
export const PLAIN = 'extended: false';
export const MOLECULER = 'Moleculer 0.14';

export const TITLES: Record<WorkloadName, string> = {
  echo1: 'Echoes/s, 1 in flight',
  echo64: 'Echoes/s, 64 in flight',
  rows: 'Rows/s',
  pulledRows: 'Rows/s, for await',
  batchedRows: 'Rows/s, batched',
  wideRows: 'Wide rows/s',
  wideBatches: 'Wide rows/s, batched',
  blobs: 'MB/s, 64 KiB elements',
  upload: 'MB/s, uploaded',
  shortStreams: 'Three-row streams/s',
  beside: 'Rows/s beside echoes',
};

/** By workload, then by contender: a sample for each round. */
export type Run = Map<WorkloadName, Map<string, Sample[]>>;

const samplesOf = (run: Run, workload: WorkloadName, name: string): Sample[] =>
  run.get(workload)?.get(name) ?? [];

/** The median of the runs' medians. `NaN` for what was not measured. */
export function medianOf(runs: Run[], workload: WorkloadName, name: string, key: keyof Sample): number {
  return median(
    runs.map((run) => median(samplesOf(run, workload, name).map((sample) => sample[key] ?? NaN))),
  );
}

/** For each run, the median of the ratios within its rounds, which cancels drift of the machine between them. */
function toBare(runs: Run[], workload: WorkloadName, name: string): number[] {
  return runs.map((run) => {
    const bare = samplesOf(run, workload, BARE);
    return median(samplesOf(run, workload, name).map(({ rate }, round) => rate / (bare[round]?.rate ?? NaN)));
  });
}

/** Bare nats.js as rates, and every other contender as a multiple of it. */
export function ratioTable(runs: Run[]): string {
  const workloads = [...(runs[0]?.keys() ?? [])];
  const others = [...new Set(workloads.flatMap((each) => [...(runs[0]?.get(each)?.keys() ?? [])]))].filter(
    (name) => name !== BARE,
  );
  const cell = (value: number, format: (value: number) => string): string =>
    Number.isNaN(value) ? '' : format(value);
  const rows = workloads.map((workload) => [
    TITLES[workload],
    figure(medianOf(runs, workload, BARE, 'rate')),
    ...others.map((name) => cell(median(toBare(runs, workload, name)), (ratio) => `${ratio.toFixed(2)}x`)),
  ]);
  if (workloads.includes('beside'))
    rows.push([
      'Median ms of those echoes',
      ...[BARE, ...others].map((name) => cell(medianOf(runs, 'beside', name, 'p50'), figure)),
    ]);
  return table(['', BARE, ...others], rows);
}

/** Workload, contender, and the least ratio to bare nats.js. */
const TARGETS: [WorkloadName, string, number][] = [
  ['rows', OURS, 2.75],
  ['batchedRows', CONTRACT, 4],
  ['batchedRows', ZOD, 2.5],
  ['echo64', OURS, 1.8],
  ['echo64', CONTRACT, 1.5],
  ['echo1', OURS, 1],
  ['shortStreams', OURS, 1.4],
  ['blobs', OURS, 1],
  ['upload', OURS, 1],
  ['beside', OURS, 2],
];
/** How many idle echoes an echo beside a stream may take. */
const MOST_DELAY = 10;

export function targetTable(runs: Run[]): string {
  const row = (
    title: string,
    target: string,
    ratios: number[],
    met: (ratio: number) => boolean,
  ): string[][] => {
    const measured = median(ratios);
    if (Number.isNaN(measured)) return [];
    const range = `${Math.min(...ratios).toFixed(2)}–${Math.max(...ratios).toFixed(2)}`;
    return [[title, target, `${measured.toFixed(2)}x${met(measured) ? '' : ', **missed**'}`, range]];
  };
  const delays = runs.map(
    (run) => medianOf([run], 'beside', OURS, 'p50') / medianOf([run], 'echo1', OURS, 'p50'),
  );
  return table(
    ['Target', 'bound', 'measured', 'runs'],
    [
      ...TARGETS.flatMap(([workload, name, least]) =>
        row(
          TITLES[workload] + (name === OURS ? '' : `, ${name}`),
          `≥${least}x`,
          toBare(runs, workload, name),
          (ratio) => ratio >= least,
        ),
      ),
      ...row('Those echoes, to an idle one', `≤${MOST_DELAY}x`, delays, (ratio) => ratio <= MOST_DELAY),
    ],
  );
}
