// Partitions stay as ranges here, since a peer may claim billions of them.

export type Range = readonly [first: number, last: number];

/** `3` or `3-7`, or nothing for any other text. */
export function parseRange(text: string): Range[] {
  const [, first, last = first] = /^(\d{1,10})(?:-(\d{1,10}))?$/.exec(text) ?? [];
  return Number(first) <= Number(last) ? [[Number(first), Number(last)]] : [];
}

export function formatRange([first, last]: Range): string {
  return first === last ? String(first) : `${first}-${last}`;
}

/** The same partitions, in order and in as few ranges as can be. */
export function joinRanges(ranges: readonly Range[]): Range[] {
  const joined: [number, number][] = [];
  for (const [first, last] of inOrder(ranges)) {
    const open = joined.at(-1);
    if (open && first <= open[1] + 1) open[1] = Math.max(open[1], last);
    else joined.push([first, last]);
  }
  return joined;
}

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
  for (const [first, last] of inOrder(ranges)) {
    if (first <= reached) overlaps.push([first, Math.min(last, reached)]);
    reached = Math.max(reached, last);
  }
  return joinRanges(overlaps);
}

function inOrder(ranges: readonly Range[]): Range[] {
  return ranges.toSorted(([a], [b]) => a - b);
}
