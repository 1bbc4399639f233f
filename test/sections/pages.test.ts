import fc from 'fast-check';
import { expect, test } from 'vitest';
import { serialisePage } from '../../src/sections/serialise.js';
import { createMemoryConnection } from '../../src/testing.js';
import { openPair } from '../support/harness.js';
import { outcome, streaming } from '../support/streams.js';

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

test('rows that are parsed ahead read as they would alone, in any order and however often', async () => {
  const odd = fc.constantFrom('', '1,2', '[1', '2]', '"a', 'b"', '1,-9,2', '\ufeff1', ' null ', '-9');
  const text = fc.oneof({ weight: 20, arbitrary: value.map((each) => JSON.stringify(each)) }, odd);
  const attempt = (read) => {
    try {
      return read();
    } catch {
      return 'refused';
    }
  };
  const { call } = await openPair(
    Array(2).fill(createMemoryConnection()),
    streaming((_ctx, request) => request.json().map((each) => Buffer.from(each))),
  );
  const step = fc.oneof({ weight: 12, arbitrary: fc.constant(1) }, fc.integer({ min: -2, max: 3 }));
  const sizes = { minLength: 12, maxLength: 40 };
  await fc.assert(
    fc.asyncProperty(fc.array(text, sizes), fc.array(step, sizes), async (texts, steps) => {
      const { values: elements } = await outcome(call({ body: JSON.stringify(texts) }), (element) => element);
      const objects = new Set();
      let at = 0;
      for (const by of steps) {
        at = (at + by + texts.length) % texts.length;
        const read = attempt(() => elements[at].json());
        expect(read).toEqual(attempt(() => JSON.parse(texts[at].replace('\ufeff', ''))));
        if (typeof read === 'object' && read !== null) expect(objects.size + 1).toBe(objects.add(read).size);
      }
    }),
    { seed: 7, numRuns: 200 },
  );
});
