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
  for (const [first, last] of ranges.toSorted(([a], [b]) => a - b)) {
    const open = joined.at(-1);
    if (open && first <= open[1] + 1) open[1] = Math.max(open[1], last);
    else joined.push([first, last]);
  }
  return joined;
}

/** Partitions as text, such as `0-3,7`. */
export function formatRanges(partitions: readonly number[]): string {
  const ranges = joinRanges(partitions.map((partition) => [partition, partition]));
  return ranges.map(formatRange).join(',');
}

/** The reverse of `formatRanges`. Gives `undefined` unless the text lists partitions below `count`, in order. */
export function parseRanges(text: string, count: number): number[] | undefined {
  const partitions: number[] = [];
  for (const part of text === '' ? [] : text.split(',')) {
    const [range] = parseRange(part);
    if (!range || range[0] <= (partitions.at(-1) ?? -1) || range[1] >= count) return undefined;
    for (let partition = range[0]; partition <= range[1]; partition++) partitions.push(partition);
  }
  return partitions;
}
