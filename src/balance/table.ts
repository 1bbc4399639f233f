// The rules by which a member changes the table. A move takes four writes: the holder names the
// next one in `gets`; that one subscribes and is `ready`; the holder finishes and lets go; the next takes it.
import { assign } from './assignment.js';
import type { Member, Table } from './records.js';

/** What a member knows that the table may not say yet. */
export interface Standing extends Pick<Member, 'id' | 'leaseMs' | 'leaving'> {
  /** What the next epoch must exceed, besides the table's. */
  readonly epochFloor: number;
  /** The partitions whose requests it has held since it lost its last lease. A new row asks for them back. */
  readonly waiting?: readonly number[];
  /** For a partition that it holds and cannot serve, which of the others should try it. */
  readonly passTo?: (partition: number, others: readonly Member[]) => Member | undefined;
  /** How far it is with a partition. `undefined`: it has no subscription and no work left. */
  progress(partition: number): 'subscribing' | 'quiet' | 'busy' | undefined;
}

/** The table as that member should write it. */
export function revise(table: Table, standing: Standing): Table {
  const { id, leaving, epochFloor } = standing;
  const known = table.members.find((member) => member.id === id);
  const before = known ?? newRow(table, standing);

  const held = new Set(table.members.flatMap(({ holds }) => holds));
  const inHand = (partition: number): boolean => standing.progress(partition) !== undefined;
  const subscribed = (partition: number): boolean =>
    inHand(partition) && standing.progress(partition) !== 'subscribing';
  const taken = new Set(before.gets.filter((partition) => subscribed(partition) && !held.has(partition)));
  // One that is leaving still takes what it has subscribed to, for it may be holding requests.
  const gets = before.gets.filter((partition) => !taken.has(partition) && (!leaving || inHand(partition)));
  const holds = [...before.holds.filter(inHand), ...taken];
  const own = { ...before, leaving, holds, gets, ready: gets.filter(subscribed) };

  const members = (known ? table.members : [...table.members, own])
    .map((member) => (member.id === id ? own : member))
    .filter((member) => member !== own || !leaving || holds.length + gets.length > 0);
  return {
    ...table,
    epoch: taken.size > 0 ? Math.max(table.epoch, epochFloor) + 1 : table.epoch,
    members: nameSuccessors(
      table.partitions,
      leaving ? members : passOn(members, before, standing),
      standing,
    ),
  };
}

/** The partitions that `own` should now let go of. `awaited`: the next holder is holding requests. */
export function dueReleases({ members }: Table, own: Member): { partition: number; awaited: boolean }[] {
  const ready = new Set(members.flatMap((member) => member.ready));
  const promised = new Set(members.flatMap(({ gets }) => gets));
  const allLeave = members.every(({ leaving }) => leaving);
  return own.holds
    .filter((partition) => ready.has(partition) || (allLeave && !promised.has(partition)))
    .map((partition) => ({ partition, awaited: ready.has(partition) }));
}

/** Whether requests for the whole of its share reach `own`. */
export function hasShare({ partitions, members }: Table, own: Member): boolean {
  const share = Math.floor(partitions / members.filter(({ leaving }) => !leaving).length);
  return own.ready.length === own.gets.length && own.holds.length + own.ready.length >= share;
}

/** Whoever gets such a partition then has one too many, and so gives another back. Release 1.1 does that too. */
function passOn(members: readonly Member[], own: Member, { passTo }: Standing): Member[] {
  const promised = new Set(members.flatMap(({ gets }) => gets));
  const others = members.filter(({ id, leaving }) => id !== own.id && !leaving);
  const moves = own.holds
    .filter((partition) => !promised.has(partition))
    .map((partition) => ({ partition, next: passTo?.(partition, others) }));
  return members.map((member) => {
    const gains = moves.filter(({ next }) => next === member).map(({ partition }) => partition);
    return { ...member, gets: [...member.gets, ...gains] };
  });
}

/** A member gives away only what is its own or nobody's, since it alone knows which of its partitions are quiet. */
function nameSuccessors(count: number, members: readonly Member[], standing: Standing): Member[] {
  const promised = new Set(members.flatMap(({ gets }) => gets));
  const holders = new Map(members.flatMap(({ id, holds }) => holds.map((partition) => [partition, id])));
  const quietness = (partition: number): number => Number(standing.progress(partition) !== 'busy');
  const staying = members.filter(({ leaving }) => !leaving);
  const shares = assign(
    count,
    staying.map(({ gets, holds }) => [
      ...gets,
      ...holds
        .filter((partition) => !promised.has(partition))
        .sort((a, b) => quietness(a) - quietness(b) || a - b),
    ]),
  );
  return members.map((member) => {
    const gains = (shares[staying.indexOf(member)] ?? []).filter((partition) => {
      const holder = holders.get(partition);
      return !promised.has(partition) && holder !== member.id && (holder ?? standing.id) === standing.id;
    });
    return { ...member, gets: [...member.gets, ...gains] };
  });
}

function newRow(table: Table, { id, leaseMs, leaving, waiting = [] }: Standing): Member {
  const promised = new Set(table.members.flatMap(({ gets }) => gets));
  const gets = waiting.filter((partition) => !promised.has(partition));
  return { id, slot: freeSlot(table), leaseMs, leaving, holds: [], gets, ready: [] };
}

function freeSlot({ members }: Table): number {
  const used = new Set(members.map(({ slot }) => slot));
  let slot = 0;
  while (used.has(slot)) slot++;
  return slot;
}
