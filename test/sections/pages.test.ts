import fc from 'fast-check';
import { expect, test } from 'vitest';
import { serialisePage } from '../../src/sections/serialise.js';

const value = fc.oneof(fc.jsonValue({ maxDepth: 2 }), fc.constantFrom([1, -9, 2], ',-9,', -9, 'é😀'));
const row = fc.dictionary(fc.string(), value, { minKeys: 1, noNullPrototype: true });

test('a page gives the JSON of each row, or leaves them to go one by one', () => {
  const outcomes = new Set();
  fc.assert(
    fc.property(fc.array(row, { minLength: 1 }), (rows) => {
      const texts = serialisePage(rows, 1 << 20);
      outcomes.add(texts === undefined);
      if (texts) expect(texts).toEqual(rows.map((each) => JSON.stringify(each)));
    }),
    { seed: 7, numRuns: 300 },
  );
  expect(outcomes.size).toBe(2);
});

test.each([
  ['null', null],
  ['a Map', new Map([[1, 2]])],
  ['a bigint', { id: 1n }],
  ['a toJSON', { toJSON: () => null }],
  ['a row that comes out empty', { [Symbol.iterator]: () => {} }],
  ['a long row', { text: 'x'.repeat(5000) }],
])('a page with %s goes one by one', (_name, odd) => {
  expect(serialisePage([{ id: 1 }, { id: 2 }], 2000)).toEqual(['{"id":1}', '{"id":2}']);
  expect(serialisePage([{ id: 1 }, odd], 2000)).toBeUndefined();
});
