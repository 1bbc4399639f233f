import { checkInteger, invalid } from '../errors.js';

/** The partition of a workspace, never negative. */
export function partitionOf(wsid: number | bigint, count: number): number {
  const remainder = typeof wsid === 'bigint' ? Number(wsid % BigInt(count)) : wsid % count;
  return (remainder + count) % count;
}

/** The partitions that part `currentPart` (from 1) of `parts` serves. With either at 0, all of them. */
export function partitionsOfPart(count: number, parts = 0, currentPart = 0): number[] {
  checkInteger(parts, 'parts', 0);
  checkInteger(currentPart, 'currentPart', 0);
  if (parts === 0 || currentPart === 0) return range(0, count);
  if (currentPart > parts) throw invalid(`currentPart is ${currentPart}, but there are only ${parts} parts`);
  if (parts > count) return range(currentPart - 1, Math.min(currentPart, count));
  const size = Math.floor(count / parts);
  return range(size * (currentPart - 1), currentPart === parts ? count : size * currentPart);
}

function range(start: number, end: number): number[] {
  return Array.from({ length: Math.max(0, end - start) }, (_, index) => start + index);
}
