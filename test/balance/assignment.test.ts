import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { breachesIn } from '../../dev/turn-history.js';
import { assign } from '../../src/balance/assignment.js';
import { dueReleases, revise } from '../../src/balance/table.js';

const upTo = (count) => Array.from({ length: count }, (_, index) => index);
const sorted = (numbers) => numbers.toSorted((a, b) => a - b);
const spread = (shares) =>
  Math.max(...shares.map((s) => s.length)) - Math.min(...shares.map((s) => s.length));
const moved = (before, after) => after.flatMap((share, at) => share.filter((p) => !before[at]?.includes(p)));
const check = (...property) => fc.assert(fc.property(...property), { seed: 1 });

describe('assign', () => {
  /** Each partition is with one of the members, or with none. */
  const anyShares = fc.tuple(
    fc.integer({ min: 1, max: 9 }),
    fc.array(fc.nat(9), { maxLength: 60, size: 'max' }),
  );
  const sizes = [fc.integer({ min: 1, max: 200 }), fc.integer({ min: 1, max: 12 })];
  const evenShares = (count, members) => assign(count, Array(members).fill([]));

  test('gives each partition to one member, evenly, and then leaves them alone', () => {
    check(anyShares, ([members, owners]) => {
      const before = upTo(members).map((member) => upTo(owners.length).filter((p) => owners[p] === member));
      const after = assign(owners.length, before);
      expect(sorted(after.flat())).toEqual(upTo(owners.length));
      expect(spread(after)).toBeLessThanOrEqual(1);
      expect(assign(owners.length, after)).toEqual(after);
    });
  });

  test('a join moves the share of the newcomer and nothing else', () => {
    check(...sizes, (count, members) => {
      const before = evenShares(count, members);
      const after = assign(count, [...before, []]);
      expect(moved(before, after)).toEqual(after.at(-1));
      expect(after.at(-1)).toHaveLength(Math.floor(count / (members + 1)));
    });
  });

  test('a leave moves the share of the leaver and nothing else', () => {
    check(...sizes, fc.nat(), (count, members, pick) => {
      const rest = evenShares(count, members + 1);
      const [gone] = rest.splice(pick % rest.length, 1);
      expect(sorted(moved(rest, assign(count, rest)))).toEqual(sorted(gone));
    });
  });
});

/** Members that act on the table one step at a time, in any order. */
class Simulation {
  table;
  members = [];
  moves = 0;
  #epochs = new Map();
  #joined = 0;

  constructor(partitions) {
    this.table = { origin: 'o', partitions, epoch: 0, members: [] };
  }

  join() {
    this.members.push({ id: `m${this.#joined++}`, leaving: false, stages: new Map(), busy: [] });
  }

  leave(member) {
    member.leaving = true;
  }

  die(member) {
    this.members = this.members.filter((each) => each !== member);
    this.table = { ...this.table, members: this.table.members.filter(({ id }) => id !== member.id) };
  }

  /** Its lease runs out, and it comes back under a new id with the requests that it has held. */
  lapse(member) {
    const waiting = [...member.stages].filter(([, stage]) => ['ready', 'held'].includes(stage));
    this.die(member);
    this.join();
    this.members.at(-1).waiting = waiting.map(([partition]) => partition);
  }

  /** Its subscriptions are confirmed, and its releases finish. */
  work({ stages }) {
    for (const [partition, stage] of stages) {
      if (stage === 'subscribing') stages.set(partition, 'ready');
      if (stage === 'releasing') stages.delete(partition);
    }
  }

  write(member) {
    const { id, leaving, stages, busy, waiting } = member;
    const progress = (partition) => {
      const stage = stages.get(partition);
      if (stage === undefined || stage === 'subscribing') return stage;
      return busy.includes(partition) ? 'busy' : 'quiet';
    };
    this.table = revise(this.table, { id, leaseMs: 1, leaving, epochFloor: 0, waiting, progress });
    const own = this.table.members.find((row) => row.id === id);
    if (!own) {
      expect([...stages]).toEqual([]);
      return this.die(member);
    }
    for (const p of own.gets) if (!leaving && !stages.has(p)) stages.set(p, 'subscribing');
    for (const p of own.holds) if (stages.get(p) === 'ready') this.#take(member, p);
    for (const { partition } of dueReleases(this.table, own)) stages.set(partition, 'releasing');
  }

  settle() {
    const state = () => JSON.stringify([this.table, this.members.map(({ stages }) => [...stages])]);
    for (let round = 0, before = ''; round < 20 && before !== state(); round++) {
      before = state();
      for (const member of this.members) {
        this.work(member);
        this.write(member);
      }
    }
    expect(this.table.members.flatMap(({ gets }) => gets)).toEqual([]);
    return this.table.members.map(({ holds }) => holds);
  }

  #take(member, partition) {
    const running = this.members.filter(({ stages }) =>
      ['held', 'releasing'].includes(stages.get(partition)),
    );
    expect(running).toEqual([]);
    expect(this.table.epoch).toBeGreaterThan(this.#epochs.get(partition) ?? 0);
    this.#epochs.set(partition, this.table.epoch);
    member.stages.set(partition, 'held');
    this.moves++;
  }
}

describe('the rules of the table', () => {
  const act = fc.constantFrom(
    'join',
    'join',
    'leave',
    'die',
    'lapse',
    ...Array(4).fill('work'),
    ...Array(8).fill('write'),
  );
  const history = fc.array(fc.tuple(act, fc.nat()), { maxLength: 80, size: 'max' });

  test('any history has one holder at a time, rising epochs, and even shares in the end', () => {
    check(fc.integer({ min: 1, max: 24 }), history, (count, steps) => {
      const simulation = new Simulation(count);
      for (const [name, pick] of steps) {
        const member = simulation.members[pick % simulation.members.length];
        simulation[member ? name : 'join'](member);
      }
      simulation.join();
      const shares = simulation.settle();
      expect(sorted(shares.flat())).toEqual(upTo(count));
      expect(spread(shares)).toBeLessThanOrEqual(1);
      expect(new Set(simulation.table.members.map(({ slot }) => slot)).size).toBe(shares.length);
    });
  });

  test('a join and then a leave each move one share', () => {
    check(fc.integer({ min: 1, max: 40 }), fc.integer({ min: 1, max: 5 }), (count, members) => {
      const simulation = new Simulation(count);
      for (let joined = 0; joined < members; joined++) simulation.join();
      simulation.settle();
      simulation.moves = 0;
      simulation.join();
      const [first] = simulation.settle();
      expect(simulation.moves).toBe(Math.floor(count / (members + 1)));
      simulation.moves = 0;
      simulation.leave(simulation.members[0]);
      simulation.settle();
      expect(simulation.moves).toBe(first.length);
    });
  });

  test('a holder gives away its quiet partitions first', () => {
    const simulation = new Simulation(4);
    simulation.join();
    simulation.settle();
    simulation.members[0].busy = [1, 3];
    simulation.join();
    expect(simulation.settle().map(sorted)).toEqual([
      [1, 3],
      [0, 2],
    ]);
  });
});

test('the checker of histories finds each kind of breach, and excuses a frozen turn', () => {
  const turn = (instance, epoch, start, end) => ({ instance, partition: 0, epoch, start, end });
  const first = turn('a', 2n, 0, 10);
  expect(breachesIn([first, turn('a', 2n, 5, 8), turn('b', 3n, 10, 20)])).toEqual([]);
  for (const wrong of [turn('b', 3n, 9, 20), turn('b', 2n, 11, 20), turn('b', 1n, 11, 20)])
    expect(breachesIn([first, wrong])).toHaveLength(1);
  expect(breachesIn([first, turn('b', 3n, 9, 20)], [{ instance: 'a', start: 1, end: 9.5 }])).toEqual([]);
});
