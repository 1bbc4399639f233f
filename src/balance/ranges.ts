/** Partitions as text, such as `0-3,7`. */
export function formatRanges(partitions: Iterable<number>): string {
  const ranges: [first: number, last: number][] = [];
  for (const partition of [...partitions].sort((a, b) => a - b)) {
    const open = ranges.at(-1);
    if (open?.[1] === partition - 1) open[1] = partition;
    else ranges.push([partition, partition]);
  }
  return ranges.map(([first, last]) => (first === last ? first : `${first}-${last}`)).join(',');
}

/** The reverse of `formatRanges`. Gives `undefined` unless the text lists partitions below `count`, in order. */
export function parseRanges(text: string, count: number): number[] | undefined {
  const partitions: number[] = [];
  for (const range of text === '' ? [] : text.split(',')) {
    const match = /^(\d+)(?:-(\d+))?$/.exec(range);
    const [first, last] = [Number(match?.[1]), Number(match?.[2] ?? match?.[1])];
    if (!(first > (partitions.at(-1) ?? -1) && first <= last && last < count)) return undefined;
    for (let partition = first; partition <= last; partition++) partitions.push(partition);
  }
  return partitions;
}
