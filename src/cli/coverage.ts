import type { Range, Share } from './discovery.js';

export interface Coverage {
  readonly queue: string;
  /** Every partition count that was claimed for the queue, lowest first. More than one is a fault. */
  readonly counts: number[];
  readonly wires: string[];
  readonly unserved: Range[];
}

/** @param expected Queues that should be served even if no instance mentions them. */
export function coverageOf(shares: readonly Share[], expected: ReadonlyMap<string, number>): Coverage[] {
  const names = new Set([...expected.keys(), ...shares.map(({ queue }) => queue)]);
  return [...names].sort().map((queue) => {
    const own = shares.filter((share) => share.queue === queue);
    const claimed = [expected.get(queue) ?? [], own.map(({ count }) => count)].flat();
    const counts = [...new Set(claimed)].sort((a, b) => a - b);
    const wires = [...new Set(own.map(({ wire }) => wire))].sort();
    const served = own.flatMap((share) => (share.served ? [share.served] : []));
    return { queue, counts, wires, unserved: gaps(served, Math.max(...counts)) };
  });
}

export function formatRange([first, last]: Range): string {
  return first === last ? String(first) : `${first}-${last}`;
}

function gaps(served: Range[], count: number): Range[] {
  const found: Range[] = [];
  let next = 0;
  for (const [first, last] of served.toSorted(([a], [b]) => a - b)) {
    if (first >= count) break;
    if (first > next) found.push([next, first - 1]);
    next = Math.max(next, last + 1);
  }
  return next < count ? [...found, [next, count - 1]] : found;
}
