import type { Notice, Notices } from './notices.js';
import type { AwaitedHook, HookTrouble } from './hooks.js';
import { formatRanges, parseRanges } from './ranges.js';
import type { Member } from './records.js';

/** What is known of one hook's failures for one partition, on the `performance.now()` clock. */
interface Failures {
  readonly firstAt: number;
  lastAt: number;
  /** By member, when it last failed there. */
  readonly byMember: Map<string, number>;
}

const FORGET_MS = 300_000;
/** A member that has failed gets another try after as long as the trouble had lasted by then, within these bounds. */
const MIN_REST_MS = 5000;
const MAX_REST_MS = 60_000;

/** The partitions whose hooks have failed on other instances. It tells a bad partition from a bad instance. */
export class Suspects {
  readonly #notices: Notices;
  readonly #partitionCount: number;
  readonly #failures = { onAssigned: new Map<number, Failures>(), onRevoked: new Map<number, Failures>() };

  constructor(notices: Notices, partitionCount: number) {
    this.#notices = notices;
    this.#partitionCount = partitionCount;
  }

  /** Whether the hook has lately failed for that partition on another instance. */
  has(hook: AwaitedHook, partition: number): boolean {
    return this.#recent(hook, partition) !== undefined;
  }

  /** Takes in another instance's notice. */
  hear(notice: Notice): void {
    if (notice.kind === 'served') this.#failures.onAssigned.delete(notice.partition);
    if (notice.kind !== 'hook failed') return;
    const now = performance.now();
    for (const partition of parseRanges(notice.partitions, this.#partitionCount) ?? []) {
      const known = this.#recent(notice.hook, partition);
      const failures = known ?? { firstAt: now, lastAt: now, byMember: new Map<string, number>() };
      for (const [id, at] of failures.byMember) if (now - at > FORGET_MS) failures.byMember.delete(id);
      failures.lastAt = now;
      failures.byMember.set(notice.id, now);
      this.#failures[notice.hook].set(partition, failures);
    }
  }

  /** Tells the others what fails on this instance. */
  tell(id: string, trouble: HookTrouble): void {
    for (const hook of ['onAssigned', 'onRevoked'] as const) {
      if (trouble[hook].length > 0)
        this.#notices.tell({ kind: 'hook failed', id, hook, partitions: formatRanges(trouble[hook]) });
    }
  }

  /** This instance serves the partition, so whoever failed at it was at fault itself. */
  served(partition: number): void {
    if (this.#failures.onAssigned.delete(partition)) this.#notices.tell({ kind: 'served', partition });
  }

  /** Who should try a partition next: one that has not failed at it, or else the one that has rested longest. */
  nextToTry(partition: number, candidates: readonly Member[]): Member | undefined {
    const failures = this.#recent('onAssigned', partition);
    const dueAt = ({ id }: Member): number => {
      const failedAt = failures?.byMember.get(id);
      if (!failures || failedAt === undefined) return 0;
      return failedAt + Math.min(Math.max(failedAt - failures.firstAt, MIN_REST_MS), MAX_REST_MS);
    };
    return candidates
      .filter((member) => dueAt(member) <= performance.now())
      .sort((a, b) => dueAt(a) - dueAt(b))[0];
  }

  #recent(hook: AwaitedHook, partition: number): Failures | undefined {
    const failures = this.#failures[hook].get(partition);
    return failures && performance.now() - failures.lastAt < FORGET_MS ? failures : undefined;
  }
}
