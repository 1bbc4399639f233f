// Where a stream goes on from: checkpoints, tuples, counts, and cursors that rows share.
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { batch, checkpoint, stream, typed, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { aborted, drain, range } from '../support/streams.js';
import { delay, openScripted, pass, timed, useFakeClock } from './fake-clock.js';
import { read } from './support.js';

useFakeClock();

const unavailable = () => new StatusError(503, 'the database is away');
const readAll = async (stream, each?) => (await timed(read(stream, each))).value;

/** Breaks the first call of a handler after so many of its values, and notes where each call starts. */
function breakingAfter(count, source, starts = []) {
  return function* (input, ctx) {
    const isFirst = starts.push([ctx.cursor, ctx.delivered]) === 1;
    const values = source(input, ctx);
    yield* isFirst ? values.slice(0, count) : values;
    if (isFirst) throw unavailable();
  };
}

describe.each(['the bus', 'HTTP'])('over %s', (over) => {
  async function open(method, list, clientOptions?) {
    const rig = await openScripted(over, { list: method }, clientOptions);
    return { ...rig, ...(await rig.serve({ list })) };
  }

  describe('a checkpoint', () => {
    const byId = stream({ item: z.object({ id: z.int() }), cursor: ({ id }) => id });

    test('lets a feed that starts now miss nothing, though it breaks before its first item', async () => {
      const log = [{ id: 1 }];
      async function* list(_input, ctx) {
        const from = ctx.cursor ?? log.length;
        yield checkpoint(from);
        if (log.length === from) throw await aborted(ctx.signal);
        yield* log.slice(from);
      }
      const { client, serve, link } = await open(byId, list);
      const reading = read(client.list());
      await pass(100);
      link.cut();
      log.push({ id: 2 }, { id: 3 });
      await serve({ list });
      expect((await timed(reading)).value).toEqual({ items: [{ id: 2 }, { id: 3 }] });
    });

    test.each([true, false])('saves a scan from starting over, with validate: %s', async (validate) => {
      const starts = [];
      const scan = (_input, { cursor = 0 }) =>
        range(20 - cursor, cursor + 1).map((id) => (id % 7 === 0 ? { id } : checkpoint(id)));
      const { client } = await open(byId, breakingAfter(12, scan, starts), { validate });
      expect(await readAll(client.list())).toEqual({ items: [{ id: 7 }, { id: 14 }] });
      expect(starts.at(-1)).toEqual([12, 1]);
    });

    test('does not overtake items that a slow reader has yet to get', async () => {
      const values = [batch(range(5, 1).map((id) => ({ id }))), checkpoint(50)];
      const list = breakingAfter(2, (_input, { cursor }) => (cursor ? [{ id: cursor + 1 }] : values));
      const { client } = await open(byId, list);
      const { items } = await readAll(client.list(), () => delay(1000));
      expect(items.map(({ id }) => id)).toEqual([1, 2, 3, 4, 5, 51]);
    });

    test('is kept from a caller that has not asked, and refused where it cannot be', async () => {
      const { caller, client, host } = await open(byId, (bad) => [checkpoint(bad ?? 3), { id: 4 }]);
      const { sections } = await caller.sendRequest2({ queueId: 'q', resource: 'list' });
      expect(await drain(sections)).toEqual({ values: [{ id: 4 }] });
      expect((await readAll(client.list([1, 2]))).error).toMatchObject({ code: 'INTERNAL' });
      expect(host.errors[0].message).toContain('cannot be a tuple');
      expect(() => checkpoint(null)).toThrow('a checkpoint must be');
    });
  });

  describe('rows that share a time', () => {
    const table = ['a', 'b', 'b', 'c', 'é "d"', 'é "d"'].map((time, index) => ({ time, n: index }));

    test.each(range(6, 1))('all come once by a tuple, with a break after row %i', async (count) => {
      const method = stream({ item: typed(), cursor: (row) => [row.time, row.n] });
      const rows = (_input, { cursor }) => table.slice(cursor ? cursor[1] + 1 : 0);
      const { client } = await open(method, breakingAfter(count, rows));
      expect(await readAll(client.list())).toEqual({ items: table });
      expect(await readAll(client.list(undefined, { cursor: ['b', 1] }))).toEqual({ items: table.slice(2) });
    });

    test.each([
      [table, 1, undefined],
      [table, 2, 'RESUME_FAILED'],
      [table, 3, 'RESUME_FAILED'],
      [table.slice(1), 1, 'RESUME_FAILED'],
      [table.slice(2), 2, undefined],
    ])('are never skipped by their time alone: case %#', async (rows, count, code) => {
      const after = (_input, { cursor = '' }) => rows.filter(({ time }) => time > cursor);
      const { client } = await open(stream({ cursor: (row) => row.time }), breakingAfter(count, after));
      const { items, error } = await readAll(client.list());
      expect([items, error?.code]).toEqual([code ? rows.slice(0, count) : rows, code]);
    });
  });

  describe('a look back at the last item', () => {
    const bySeq = stream({ cursor: (row) => row.seq });

    test.each([
      ['is still there', [1, 2, 3, 4]],
      ['has been deleted', [1, 3, 4]],
    ])('keeps a limit exact when that item %s', async (_, later) => {
      const starts = [];
      const rows = (limit, { cursor = 0, delivered }) =>
        (starts.length === 1 ? [1, 2, 3, 4] : later)
          .filter((seq) => seq > cursor)
          .slice(0, limit - delivered)
          .map((seq) => ({ seq }));
      const { client } = await open(bySeq, breakingAfter(2, rows, starts));
      expect((await readAll(client.list(3))).items.map(({ seq }) => seq)).toEqual([1, 2, 3]);
    });

    const tied = [100, 200, 200, 300].map((time, index) => ({ id: index + 1, time }));
    const byTime = stream({ cursor: (row) => row.time });
    const after = (rows, cursor = 0) => rows.filter(({ time }) => time > cursor);
    const FAILS_AFTER_TWO = {
      items: [{}, {}],
      error: { code: 'RESUME_FAILED', message: expect.stringContaining('several items') },
    };

    test('does not take another row with that cursor for it', async () => {
      const starts = [];
      const rows = (_input, { cursor }) => after(starts.length === 1 ? tied : tied.toSpliced(1, 1), cursor);
      const { client } = await open(byTime, breakingAfter(2, rows, starts));
      expect(await readAll(client.list())).toMatchObject(FAILS_AFTER_TWO);
    });

    test('is made although the last cursor happens to be an id', async () => {
      const rows = tied.map((row) => ({ ...row, id: row.id + 198 }));
      const { client } = await open(
        byTime,
        breakingAfter(2, (_input, { cursor }) => after(rows, cursor)),
      );
      expect(await readAll(client.list())).toMatchObject(FAILS_AFTER_TWO);
    });

    test.each([
      [401, FAILS_AFTER_TWO],
      [500, FAILS_AFTER_TWO],
      [410, { error: undefined }],
    ])(
      'that is refused with %i is given up only if that may be about its cursor',
      async (status, expected) => {
        const starts = [];
        const rows = (_input, { cursor }) => {
          if (starts.length === 2) throw new StatusError(status, 'no');
          return after(tied, cursor);
        };
        const use = [(_ctx, next) => next().catch(next)];
        const { client } = await open(byTime, breakingAfter(2, rows, starts), { use });
        expect(await readAll(client.list())).toMatchObject(expected);
      },
    );

    test('keeps a feed that starts now from its cursor for only 3 s', async () => {
      let calls = 0;
      const { client } = await open(bySeq, async function* (_input, ctx) {
        if (ctx.cursor) return yield { seq: ctx.cursor + 1 };
        if (calls++ > 0) throw await aborted(ctx.signal);
        yield { seq: 8 };
        throw unavailable();
      });
      const { value, ms } = await timed(read(client.list()));
      expect(value).toEqual({ items: [{ seq: 8 }, { seq: 9 }] });
      expect(Math.abs(ms - 3000)).toBeLessThanOrEqual(300);
    });
  });

  test('a handler that goes back by 1,024 items repeats none', async () => {
    const rows = (_input, { cursor }) => [batch(range(1500, cursor === undefined ? 0 : cursor - 1023))];
    const { client } = await open(stream({ cursor: (id) => id }), breakingAfter(1, rows));
    expect(await readAll(client.list())).toMatchObject({
      items: range(1500),
      error: { code: 'RESUME_FAILED' },
    });
  });

  test('ctx.delivered keeps a limit through a break', async () => {
    const starts = [];
    const rows = (limit, { cursor = 0, delivered }) => range(limit - delivered, cursor + 1);
    const { client } = await open(stream({ cursor: (id) => id }), breakingAfter(6, rows, starts));
    expect(await readAll(client.list(10))).toEqual({ items: range(10, 1) });
    expect(starts).toEqual([
      [undefined, 0],
      [6, 6],
    ]);
  });

  test('a cursor of the wrong shape never reaches a handler', async () => {
    const methods = {
      one: stream({ cursor: (row) => row.id }),
      two: stream({ cursor: (row) => [row.a, row.b] }),
    };
    const { client, serve } = await openScripted(over, methods);
    await serve({ one: () => [], two: () => [] });
    for (const [name, cursor] of [
      ['one', [1]],
      ['two', 1],
      ['two', [1, 2, 3]],
    ])
      expect((await readAll(client[name](undefined, { cursor }))).error).toMatchObject({
        code: 'INVALID_INPUT',
      });
  });

  test('meta reaches middleware on both sides, and a service sees the input as it came', async () => {
    const methods = { plain: unary(), guarded: unary({ input: z.coerce.number(), meta: { role: 'staff' } }) };
    const seen = [];
    const use = [(ctx, next) => (seen.push([ctx.meta.role, ctx.input]), next())];
    const { client, serve } = await openScripted(over, methods, { use });
    await serve({ plain() {}, guarded: (input, { meta }) => [input, meta] }, { use });
    expect((await timed(client.guarded('7'))).value).toEqual([7, { role: 'staff' }]);
    await timed(client.plain());
    expect(seen).toEqual([...Array(2).fill(['staff', '7']), ...Array(2).fill([undefined, undefined])]);
  });
});

test.each(['-1', '1.5', 'many', '1e3', '9'.repeat(20)])(
  'the count %s gets INVALID_INPUT',
  async (delivered) => {
    const { caller, serve } = await openScripted('the bus', { list: stream({ cursor: (id) => id }) });
    await serve({ list: () => [] });
    const { response } = await caller.sendRequest2({ queueId: 'q', resource: 'list', query: { delivered } });
    expect(response.json().error).toMatchObject({ code: 'INVALID_INPUT' });
  },
);

test('a cursor may have 8,192 characters, or 16 parts', () => {
  for (const cursor of ['x'.repeat(8192), range(1), range(16)])
    expect(() => checkpoint(cursor)).not.toThrow();
  for (const cursor of ['x'.repeat(8193), [], range(17)])
    expect(() => checkpoint(cursor)).toThrow('a checkpoint must be');
});

describe('with a service in the style of Go', () => {
  async function readFrom(write) {
    const { client, caller } = await openScripted('the bus', { list: stream({ cursor: (id) => id }) });
    await caller.serve({
      queue: 'q',
      handler: (_ctx, sender, request) => sender.stream((out) => write(out, request)),
    });
    return readAll(client.list());
  }

  test('other sections hold no items', async () => {
    const withTotal = async (out) => {
      await out.objectSection('total', [], 30);
      await out.sendArraySection('list', [], [10, 20]);
      await out.sendArraySection('warnings', [], [99]);
    };
    expect(await readFrom(withTotal)).toEqual({ items: [10, 20] });
    expect(await readFrom((out) => out.sendArraySection('rows', [], [10]))).toMatchObject({
      items: [],
      error: { code: 'INVALID_OUTPUT', message: expect.stringContaining('named "list", not "rows"') },
    });
  });

  test('an id that has lost digits in JSON is never resumed from', async () => {
    const breaking = async (out) => {
      await out.sendArraySection('list', [], [Buffer.from('9007199254740995')]);
      throw unavailable();
    };
    expect((await readFrom(breaking)).error).toMatchObject({
      code: 'RESUME_FAILED',
      message: expect.stringContaining('past 2^53'),
    });
  });

  test('any 503 that the method does not declare is resumed', async () => {
    const failingOnce = async (out, { query }) => {
      if (query.cursor) return out.sendArraySection('list', ['resumed'], [2]);
      await out.sendArraySection('list', [], [1]);
      await out.objectSection('$error', [], { error: { code: 'DRAINING', status: 503, message: 'later' } });
      out.close('later');
    };
    expect(await readFrom(failingOnce)).toEqual({ items: [1, 2] });
  });
});
