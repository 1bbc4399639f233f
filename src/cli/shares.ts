// What the metadata of an instance says of its queue. Any client may answer, so nothing is taken on trust.
import { METADATA } from '../bus/serving/shares.js';
import type { Wire } from '../codec/packet.js';
import { METHODS_METADATA } from '../contract/wire.js';
import { isRecord } from '../errors.js';
import { joinRanges, parseRange, type Range } from '../balance/ranges.js';
import { overlapsOf } from './ranges.js';
import { endpointsOf, textOr, type Report } from './reports.js';

export interface Layout {
  readonly queue: string;
  readonly count: number;
  readonly wire: Wire;
}

/** One row of partitions that an instance serves, if any. */
export interface Share extends Layout {
  readonly served: Range | undefined;
  /** The same for instances that are meant to share their partitions. */
  readonly group: string;
}

export function layoutOf(report: Report): Layout | undefined {
  const queue = metadataOf(report, METADATA.queue);
  const count = Number(/^[1-9]\d{0,9}$/.exec(metadataOf(report, METADATA.count))?.[0]);
  if (queue === '' || Number.isNaN(count)) return undefined;
  return { queue, count, wire: metadataOf(report, METADATA.wire) === 'leading' ? 'leading' : 'trailing' };
}

export function sharesOf(report: Report): Share[] {
  const layout = layoutOf(report);
  if (!layout) return [];
  const group = isBalanced(report) ? `${report.name}.${report.id}` : metadataOf(report, METADATA.served);
  const ranges = servedBy(report);
  return (ranges.length === 0 ? [undefined] : ranges).map((served) => ({ ...layout, served, group }));
}

/** Endpoints, where the report has them, leave out partitions whose subscription the server refused. */
export function servedBy(report: Report): Range[] {
  const claimed = metadataOf(report, METADATA.served).split(',').flatMap(parseRange);
  if (!Array.isArray(report.endpoints)) return joinRanges(claimed);
  const listening = endpointsOf(report).flatMap((each) => parseRange(metadataOf(each, 'ibus.partition')));
  return overlapsOf([...joinRanges(claimed), ...joinRanges(listening)]);
}

function isBalanced(report: Report): boolean {
  return metadataOf(report, METADATA.balance) !== '';
}

export function hostOf(report: Report): string {
  return metadataOf(report, METADATA.host);
}

/** The name and kind of each method, if the instance serves a contract. */
export function methodsOf(report: Report): [name: string, kind: string][] {
  try {
    const methods: unknown = JSON.parse(metadataOf(report, METHODS_METADATA));
    return isRecord(methods) ? Object.entries(methods).map(([name, kind]) => [name, textOr(kind)]) : [];
  } catch {
    return [];
  }
}

function metadataOf({ metadata }: Record<string, unknown>, key: string): string {
  return isRecord(metadata) ? textOr(metadata[key]) : '';
}
