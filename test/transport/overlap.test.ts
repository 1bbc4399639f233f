import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Overlap } from '../../src/transport/overlap.js';

const message = (value, reply?) => ({ subject: 'inbox', reply, data: Buffer.from(String(value)) });

/** `parts` are what is published: before the new subscription works, in each stage, and after the old has ended. */
function join([onlyOld, joining, both, ending, onlyNew]) {
  const overlap = new Overlap();
  for (const value of onlyOld) overlap.passed(message(value));
  for (const [stage, values] of Object.entries({ joining, both, ending })) {
    overlap.stage = stage as Overlap['stage'];
    for (const value of values) overlap.passed(message(value));
    for (const value of values) overlap.hold(message(value));
  }
  for (const value of onlyNew) overlap.hold(message(value));
  const { rest, doubtful } = overlap.resolve();
  return { rest: rest.map(({ data }) => Number(data)), doubtful };
}

test('what is left is exactly what only the new node sent, or the subject is in doubt and nothing is lost', () => {
  const part = fc.array(fc.nat(1), { maxLength: 4 });
  fc.assert(
    fc.property(fc.tuple(part, part, part, part, part), (parts) => {
      const { rest, doubtful } = join(parts);
      expect(doubtful.length > 0 ? rest.slice(rest.length - parts[4].length) : rest).toEqual(parts[4]);
    }),
    { seed: 1, numRuns: 500 },
  );
});

test('distinct messages leave no doubt, and a run of equal ones does', () => {
  expect(join([[1], [2], [3], [4], [5, 6]])).toEqual({ rest: [5, 6], doubtful: [] });
  expect(join([[1], [], [], [], [2]])).toEqual({ rest: [2], doubtful: [] });
  expect(join([[1], [], [1], [], [1]]).doubtful).toEqual(['inbox']);
});

test('requests of several callers pass once each, in whatever order the nodes saw them', () => {
  const overlap = new Overlap();
  overlap.stage = 'both';
  for (const reply of ['a', 'b']) overlap.passed(message('ping', reply));
  for (const reply of ['b', 'a']) overlap.hold(message('ping', reply));
  overlap.stage = 'ending';
  overlap.hold(message('ping', 'c'));
  expect(overlap.resolve()).toEqual({ rest: [message('ping', 'c')], doubtful: [] });
});
