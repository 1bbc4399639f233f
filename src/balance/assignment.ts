/**
 * Evens out shares of the partitions below `count`, so that they differ by one at most, with the
 * fewest moves. A share that is too large gives up its last partitions.
 */
export function assign(count: number, shares: readonly (readonly number[])[]): number[][] {
  const largestFirst = shares
    .map((share, index) => ({ share, index }))
    .sort((a, b) => b.share.length - a.share.length);
  const plans = largestFirst.map(({ share, index }, rank) => {
    const size = Math.floor(count / shares.length) + (rank < count % shares.length ? 1 : 0);
    return { index, size, partitions: share.slice(0, size) };
  });

  const kept = new Set(plans.flatMap(({ partitions }) => partitions));
  let next = 0;
  for (const { size, partitions } of plans) {
    for (; partitions.length < size; next++) if (!kept.has(next)) partitions.push(next);
  }
  return plans.sort((a, b) => a.index - b.index).map(({ partitions }) => partitions);
}
