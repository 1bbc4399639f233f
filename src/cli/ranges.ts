// Partitions stay as ranges here, since a peer may claim billions of them.
import { joinRanges, type Range } from '../balance/ranges.js';

/** The partitions below `count` that are in no range. */
export function gapsOf(ranges: readonly Range[], count: number): Range[] {
  const gaps: Range[] = [];
  let next = 0;
  for (const [first, last] of joinRanges([...ranges, [count, Infinity]])) {
    if (first > next) gaps.push([next, first - 1]);
    next = last + 1;
  }
  return gaps;
}

/** The partitions that are in more than one range. */
export function overlapsOf(ranges: readonly Range[]): Range[] {
  const overlaps: Range[] = [];
  let reached = -1;
  for (const [first, last] of ranges.toSorted(([a], [b]) => a - b)) {
    if (first <= reached) overlaps.push([first, Math.min(last, reached)]);
    reached = Math.max(reached, last);
  }
  return joinRanges(overlaps);
}
