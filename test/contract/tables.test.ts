import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { NatsConnectionImpl } from 'nats/lib/nats-base-client/nats.js';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { TableReader } from '../../src/contract/calling/table-reader.js';
import { batch, stream } from '../../src/contract/index.js';
import { GatheredRows, writeTable } from '../../src/contract/serving/table-writer.js';
import { StatusError } from '../../src/index.js';
import { sharedServer } from '../support/harness.js';
import { work } from '../support/sections.js';
import { drain, event, range } from '../support/streams.js';
import { busTest, openContract, read } from './support.js';

const server = sharedServer();
const open = (list, definition = {}, more?) =>
  openContract(server, { list: stream(definition) }, { handlers: { list } }, more);
const rows = (count, from = 0) =>
  range(count).map((index) => ({ id: from + index, city: 'Köln', tags: ['a'] }));

function rowsIn(data) {
  const table = TableReader.open({ data, text: () => Buffer.from(data).toString() });
  const found = [table.text()];
  while (table.next()) found.push(table.text());
  return found;
}

async function elementsOf({ sections }) {
  const texts = [];
  for await (const { elements } of sections) for await (const element of elements) texts.push(element.text());
  return texts;
}

describe('the format', () => {
  test('is a mark, the keys, and the values row by row', () => {
    const page = range(4).map((id) => ({ id, note: id === 2 ? null : 'é' }));
    expect(Buffer.from(writeTable(page, Infinity)).toString()).toBe(
      '#[["id","note"],0,"é",1,"é",2,null,3,"é"]',
    );
  });

  /** Leaves out the rows that are refused. */
  function gather(page) {
    const gathered = new GatheredRows(Infinity);
    const taken = page.filter((row) => gathered.add(row));
    return { taken, table: taken.length > 0 && gathered.take() };
  }

  test.each([
    ['a batch', (page) => ({ taken: page, table: writeTable(page, Infinity) })],
    ['gathered rows', gather],
  ])('gives each row of %s as its own JSON would, or is not written', (_name, write) => {
    const lost = [NaN, [null, Infinity], { a: { b: NaN } }, new Date(NaN)];
    const odd = [undefined, () => 1, Symbol(), 1n, new Date(0), new Map(), { toJSON: (key) => key }, ...lost];
    const value = fc.oneof({ weight: 30, arbitrary: fc.jsonValue({ maxDepth: 1 }) }, fc.constantFrom(...odd));
    const keys = fc.uniqueArray(fc.constantFrom('a', 'b', '1', '', '__proto__', 'é"'), { maxLength: 3 });
    const rowWith = (names) =>
      fc
        .tuple(...names.map(() => value))
        .map((cells) => Object.fromEntries(names.map((name, at) => [name, cells[at]])));
    const hidden = Object.defineProperty({ a: 1 }, 'toJSON', { value: () => 'hidden' });
    const stranger = fc.oneof(keys.chain(rowWith), fc.constantFrom(null, 1, [1], hidden));
    const pages = keys.chain((names) =>
      fc.array(fc.oneof({ weight: 12, arbitrary: rowWith(names) }, stranger), { minLength: 4, maxLength: 6 }),
    );
    let written = 0;
    fc.assert(
      fc.property(pages, (page) => {
        const { taken, table } = write(page);
        if (!table) return;
        written++;
        expect(rowsIn(table)).toEqual(taken.map((row) => JSON.stringify(row)));
        expect(taken.flatMap(Object.values).filter((value) => lost.includes(value))).toEqual([]);
      }),
      { seed: 18, numRuns: 2000 },
    );
    expect(written).toBeGreaterThan(500);
  });

  test('keeps to its limit although the first row is short', () => {
    const page = [...rows(9), { id: 9, city: 'x'.repeat(1000), tags: [] }];
    expect(writeTable(page, 1000)).toBeUndefined();
    expect(rowsIn(writeTable(page, 2000))).toHaveLength(10);
  });

  test.each(['#', '#null', '#[]', '#[[]]', '#[[],1]', '#[["a"]]', '#[["a","b"],1]', '#[[1],1]', '#["a",1]'])(
    '%s is MALFORMED',
    (text) => expect(() => rowsIn(Buffer.from(text))).toThrow(expect.objectContaining({ code: 'MALFORMED' })),
  );
});

test('only a caller that asks gets a table', async () => {
  const { raw } = await open(() => [batch(rows(5))]);
  expect(await elementsOf(await raw('list'))).toEqual(rows(5).map((row) => JSON.stringify(row)));
  expect(await elementsOf(await raw('list', { query: { tables: 'true' } }))).toEqual([
    expect.stringMatching(/^#/),
  ]);
});

test.each([
  ['frames', {}],
  ['a plain wire', { extended: false }],
  ['a small limit', { limits: { maxBufferedBytes: 4096 } }],
])('with %s, a client reads tables, single rows and batches that are none, in order', async (_name, host) => {
  const pages = [rows(10), rows(2, 10), [...rows(5, 12), { id: 17 }], rows(20_000, 18), rows(1000, 20_018)];
  const { client } = await open(() => [{ id: -1 }, ...pages.map(batch)], {}, { host });
  expect(await read(client.list())).toEqual({ items: [{ id: -1 }, ...pages.flat()] });
});

test('each row of a table is validated, and those before a bad one are delivered', async () => {
  const item = z.object({ id: z.number().max(2) });
  const { client } = await open(() => [batch(rows(5))], { item });
  expect(await read(client.list())).toMatchObject({
    items: [{ id: 0 }, { id: 1 }, { id: 2 }],
    error: { code: 'INVALID_OUTPUT' },
  });
});

test.each([true, false])(
  'a stream of tables resumes after its last row, with validate: %s',
  async (validate) => {
    const item = z.object({ id: z.number().transform(String) });
    const cursors = [];
    function* list(_input, ctx) {
      cursors.push(ctx.cursor);
      yield batch(rows(8, Number(ctx.cursor ?? -1) + 1));
      if (cursors.length === 1) throw new StatusError(503, 'moving');
    }
    const { client } = await open(list, { item, cursor: ({ id }) => id }, { client: { validate } });
    expect((await read(client.list())).items.map(({ id }) => Number(id))).toEqual(range(16));
    expect(cursors).toEqual([undefined, '7']);
  },
);

// No table goes over HTTP.
busTest().each([
  ['a loop', (items, each) => read(items, each)],
  ['a subscriber', (items, each) => items.forEach(each)],
])('%s that is slow lets the process breathe within one table', async (_name, consume) => {
  const { client } = await open(() => [batch(rows(60))]);
  let [sinceTurn, longest] = [0, 0];
  await consume(client.list(), () => {
    if (sinceTurn === 0) setImmediate(() => (sinceTurn = 0));
    longest = Math.max(longest, ++sinceTurn);
    for (const until = performance.now() + 2; performance.now() < until;);
  });
  expect(longest).toBeGreaterThan(0);
  expect(longest).toBeLessThan(10);
});

test('a reader that leaves within a table gets no more of it', async () => {
  const { client } = await open(() => [batch(rows(50))]);
  const cancel = new AbortController();
  const { items, error } = await read(client.list(undefined, { signal: cancel.signal }), ({ id }) => {
    if (id === 3) cancel.abort();
  });
  expect(items).toEqual(rows(4));
  expect(error).toMatchObject({ code: 'CANCELLED' });
});

describe('rows that are yielded one by one', () => {
  const elementsOf = async (raw) => {
    const { sections } = await raw('list', { query: { tables: 'true' } });
    return (await drain(sections, (element) => element.text())).values;
  };

  test('go as tables, with the values that they had when they were yielded', async () => {
    const expected = range(600).map((id) => ({ id, at: new Date(id).toJSON(), tags: id % 3 ? null : [id] }));
    const { client, raw } = await open(function* () {
      const [row, list] = [{ id: 0, at: new Date(0), tags: null }, []];
      for (const { id, tags } of expected) {
        row.at.setTime(id);
        list[0] = id;
        yield Object.assign(row, { id, tags: tags && list });
      }
      throw new StatusError(409, 'that was all');
    });
    expect(await read(client.list())).toMatchObject({ items: expected, error: { code: 'CONFLICT' } });
    expect((await elementsOf(raw)).length).toBeLessThan(150);
  });

  test('never wait for the next', async () => {
    let got = event();
    const { client } = await open(async function* () {
      for (const row of rows(30)) {
        yield row;
        await got;
        got = event();
      }
    });
    expect(await read(client.list(), () => got.resolve())).toEqual({ items: rows(30) });
  });

  test.each([
    ['without a pause', () => {}],
    ['and lets the event loop turn', () => nextTurn()],
  ])('leave before the next, if the handler computes %s', async (_how, pause) => {
    const published = vi.spyOn(NatsConnectionImpl.prototype, 'publish');
    onTestFinished(() => published.mockRestore());
    const hasLeft = (id) =>
      published.mock.calls.some(([, data]) => Buffer.from(data ?? '').includes(`slow ${id}`));
    const late = [];
    const { client } = await open(async function* () {
      yield* rows(20);
      for (const id of range(9)) {
        work(10);
        yield { id, city: `slow ${id}`, tags: [] };
        await pause();
        if (!hasLeft(id)) late.push(id);
      }
    });
    expect((await read(client.list())).items).toHaveLength(29);
    expect(late).toEqual([]);
  });

  // Over HTTP the buffers of two sockets fill as well.
  busTest()('stay within a window of a paused reader', async () => {
    let produced = 0;
    const { client, raw } = await open(function* () {
      for (;;) yield { id: ++produced, note: 'x'.repeat(1000) };
    });
    const reader = client.list()[Symbol.asyncIterator]();
    await reader.next();
    for (let last = -1; produced !== last; await raw('unknown').then(() => raw('unknown'))) last = produced;
    expect(produced).toBeLessThan(1100);
    await reader.return();
  });
});
