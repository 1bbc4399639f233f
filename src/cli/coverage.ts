import { joinRanges, type Range } from '../balance/ranges.js';
import { gapsOf, overlapsOf } from './ranges.js';
import type { Share } from './shares.js';

export interface Coverage {
  readonly queue: string;
  /** Every partition count that was claimed for the queue, lowest first. More than one is a fault. */
  readonly counts: number[];
  readonly wires: string[];
  readonly unserved: Range[];
  /** Partitions of several instances that are not meant to share them. Absent if there are none. */
  readonly overlapping?: Range[];
}

/** @param expected Queues that should be served even if no instance mentions them. */
export function coverageOf(shares: readonly Share[], expected: ReadonlyMap<string, number>): Coverage[] {
  const names = new Set([...expected.keys(), ...shares.map(({ queue }) => queue)]);
  return [...names].sort().map((queue) => {
    const own = shares.filter((share) => share.queue === queue);
    const claimed = [expected.get(queue) ?? [], own.map(({ count }) => count)].flat();
    const counts = [...new Set(claimed)].sort((a, b) => a - b);
    const wires = [...new Set(own.map(({ wire }) => wire))].sort();
    const served = rangesByGroup(own).flatMap(joinRanges);
    const overlapping = overlapsOf(served);
    const unserved = gapsOf(served, Math.max(...counts));
    return { queue, counts, wires, unserved, ...(overlapping.length > 0 && { overlapping }) };
  });
}

function rangesByGroup(shares: readonly Share[]): Range[][] {
  const groups = new Map<string, Range[]>(shares.map(({ group }) => [group, []]));
  for (const { group, served } of shares) if (served) groups.get(group)?.push(served);
  return [...groups.values()];
}
