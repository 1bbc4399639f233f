/** One run of a handler in a balanced service. Times are on a clock that all processes share. */
export interface Turn {
  readonly instance: string;
  readonly partition: number;
  readonly epoch: bigint;
  readonly start: number;
  /** When it returned or was aborted, or its process was killed. */
  readonly end: number;
}

export interface Freeze {
  readonly instance: string;
  readonly start: number;
  readonly end: number;
}

/** Milliseconds on the machine's monotonic clock. */
export function sharedNow(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}

/**
 * Every breach of what `balance` promises for a partition: an epoch has one owner, epochs rise, and
 * two owners' turns never overlap. Only a turn in which its process was frozen may run on too long.
 */
export function breachesIn(turns: readonly Turn[], freezes: readonly Freeze[] = []): string[] {
  const breaches: string[] = [];
  const partitions = new Map<number, { last: Turn; busyUntil: number }>();
  for (const turn of turns.toSorted((a, b) => a.start - b.start)) {
    const { instance, partition, epoch, start } = turn;
    const { last, busyUntil } = partitions.get(partition) ?? { last: turn, busyUntil: start };
    const breach = (what: string): unknown =>
      breaches.push(`partition ${partition}, epoch ${epoch}: ${what}`);
    if (epoch < last.epoch) breach(`${instance} started a turn after epoch ${last.epoch} had`);
    else if (epoch === last.epoch && instance !== last.instance)
      breach(`${last.instance} and ${instance} share it`);
    else if (epoch > last.epoch && start < busyUntil)
      breach(`${instance} started while ${last.instance} ran`);

    const frozen = freezes.find(
      (each) => each.instance === instance && each.start < turn.end && each.end > start,
    );
    partitions.set(partition, { last: turn, busyUntil: Math.max(busyUntil, frozen?.start ?? turn.end) });
  }
  return breaches;
}
