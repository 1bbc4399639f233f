import { figure, median, table } from '../support/report.js';
import type { Sample, WorkloadName } from './workloads.js';

export const BARE = 'bare nats.js';
export const OURS = 'ibus-nats';
export const CONTRACT = 'contract';
export const ZOD = 'contract, zod';
export const PLAIN = 'extended: false';
export const MOLECULER = 'Moleculer 0.14';

/** The name of one of ours on the last release. */
export const released = (name: string): string => `released ${name}`;
export const isReleased = (name: string): boolean => name.startsWith(released(''));

export const TITLES: Record<WorkloadName, string> = {
  echo1: 'Echoes/s, 1 in flight',
  echo64: 'Echoes/s, 64 in flight',
  call1: 'Idempotent JSON calls/s, 1 in flight',
  call64: 'Idempotent JSON calls/s, 64 in flight',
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
function ratios(runs: Run[], workload: WorkloadName, name: string, other: string): number[] {
  return runs.map((run) => {
    const others = samplesOf(run, workload, other);
    return median(
      samplesOf(run, workload, name).map(({ rate }, round) => rate / (others[round]?.rate ?? NaN)),
    );
  });
}

/** Bare nats.js as rates, and every other contender as a multiple of it. */
export function ratioTable(runs: Run[]): string {
  const workloads = [...(runs[0]?.keys() ?? [])];
  const others = [...new Set(workloads.flatMap((each) => [...(runs[0]?.get(each)?.keys() ?? [])]))].filter(
    (name) => name !== BARE && !isReleased(name),
  );
  const cell = (value: number, format: (value: number) => string): string =>
    Number.isNaN(value) ? '' : format(value);
  const rows = workloads.map((workload) => [
    TITLES[workload],
    figure(medianOf(runs, workload, BARE, 'rate')),
    ...others.map((name) =>
      cell(median(ratios(runs, workload, name, BARE)), (ratio) => `${ratio.toFixed(2)}x`),
    ),
  ]);
  if (workloads.includes('beside'))
    rows.push([
      'Median ms of those echoes',
      ...[BARE, ...others].map((name) => cell(medianOf(runs, 'beside', name, 'p50'), figure)),
    ]);
  return table(['', BARE, ...others], rows);
}

/** A row that is slower than this share of the last release fails the benchmark. */
const LEAST_SHARE = 0.9;

/** Each of our contenders as a multiple of itself on the last release, with the range over the runs. */
export function compareWithRelease(
  runs: Run[],
  names: string[],
  release: string,
): { table: string; fallen: string[] } {
  const fallen: string[] = [];
  const cell = (workload: WorkloadName, name: string): string => {
    const each = ratios(runs, workload, name, released(name));
    const ratio = median(each);
    if (Number.isNaN(ratio)) return '';
    if (ratio < LEAST_SHARE)
      fallen.push(`${TITLES[workload]}, ${name}: ${ratio.toFixed(2)}x release ${release}`);
    return `${ratio.toFixed(2)}x (${Math.min(...each).toFixed(2)}–${Math.max(...each).toFixed(2)})`;
  };
  const rows = [...(runs[0]?.keys() ?? [])].map((workload) => [
    TITLES[workload],
    ...names.map((name) => cell(workload, name)),
  ]);
  return { table: table([`Against release ${release}`, ...names], rows), fallen };
}
