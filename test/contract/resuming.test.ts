import { lastValueFrom, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { createRelay } from '../../src/contract/calling/relay.js';
import { batch, stream } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { JETSTREAM, until } from '../support/balance.js';
import { startProgram } from '../support/faults.js';
import { ownServer, sharedServer } from '../support/harness.js';
import { aborted, drain, event, range } from '../support/streams.js';
import { openContract, read, transport } from './support.js';

const server = sharedServer();
const byValue = { list: stream({ cursor: (id) => id }) };
const unavailable = () => new StatusError(503, 'the database is restarting');

/** Sends 0 to `count` after the cursor, and breaks after every `each` items. */
function breaking(count, each, cursors = [], make = (id): unknown => id) {
  return function* (_input, { cursor }) {
    cursors.push(cursor);
    const start = (cursor ?? -1) + 1;
    yield* range(Math.min(each, count - start), start).map(make);
    if (start + each <= count) throw unavailable();
  };
}

test('each row comes once although two processes are killed, the reader being behind and then ahead', async () => {
  const { client } = await openContract(server, byValue);
  const start = async (stallAt) => {
    const child = startProgram('rows-service', [server.url, stallAt]);
    await child.message();
    return Object.assign(child, { called: child.message() });
  };
  const instances = [await start(3000)];
  const { items, error } = await read(client.list(9000), async (id) => {
    if (id !== 10 && id !== 5999) return;
    const dying = instances.at(-1);
    instances.push(await start(id === 10 ? 6000 : Infinity));
    dying.kill('SIGKILL');
  });
  expect(error).toBeUndefined();
  expect(items).toEqual(range(9000));
  const [first, second, third] = await Promise.all(instances.map(({ called }) => called));
  expect([first, third]).toEqual([{}, { cursor: 5999 }]);
  expect(second.cursor).toBeGreaterThanOrEqual(10);
}, 90_000);

describe('a broken stream', () => {
  test('goes on from the last item delivered, with any number of breaks while it makes progress', async () => {
    const cursors = [];
    const { client } = await openContract(server, byValue, { handlers: { list: breaking(60, 2, cursors) } });
    const seen = [];
    const { items, error } = await read(client.list(), (id) => void seen.push([id, cursors.at(-1) ?? -1]));
    expect({ items, error }).toEqual({ items: range(60) });
    expect(cursors).toEqual([undefined, ...range(30).map((n) => 2 * n + 1)]);
    for (const [id, askedAfter] of seen) expect(askedAfter).toBeLessThanOrEqual(id);
    expect(await lastValueFrom(client.list().pipe(toArray()))).toEqual(range(60));
  });

  test.each([true, false])('gets its cursor from the validated item, with validate: %s', async (validate) => {
    const item = z.object({ n: z.string() }).transform(({ n }) => ({ id: Number(n) }));
    const methods = { list: stream({ item, cursor: ({ id }) => id }) };
    const list = breaking(11, 5, [], (id) => ({ n: `${id}` }));
    const { client, caller, contract } = await openContract(
      server,
      methods,
      { handlers: { list } },
      { client: { validate } },
    );
    const ids = [];
    const { error } = await read(client.list(), (row) => {
      ids.push(validate ? row.id : Number(row.n));
      row.id = row.n = 'changed by the reader';
    });
    expect({ ids, error }).toEqual({ ids: range(11) });

    const { items } = await read(createRelay(caller, contract).stream('list', {}, { cursor: 2 }));
    expect(items.map(({ raw, cursor }) => [raw.text(), cursor])).toEqual(
      range(8, 3).map((id) => [`{"n":"${id}"}`, id]),
    );
  });

  test.each([0, '', 'é\n 😀', '5'])('keeps the cursor %j as it is', async (cursor) => {
    const list = function* (_input, ctx) {
      if (ctx.cursor !== undefined) return yield { section: 'after', value: [ctx.cursor] };
      yield { section: 'before', value: cursor };
      throw unavailable();
    };
    const sections = { before: z.unknown(), after: z.unknown() };
    const methods = {
      list: stream({ sections, cursor: (item) => (item.section === 'before' ? item.value : 'end') }),
    };
    const { client } = await openContract(server, methods, { handlers: { list } });
    expect((await read(client.list())).items.map(({ value }) => value)).toEqual([cursor, [cursor]]);
  });

  test.each([
    ['without a cursor', { list: stream({ idempotent: true }) }, {}],
    ['with retry: false', byValue, { retry: false }],
  ])('fails %s', async (_name, methods, options) => {
    const { client } = await openContract(server, methods, { handlers: { list: breaking(9, 2) } });
    expect(await read(client.list(undefined, options))).toMatchObject({
      items: [0, 1],
      error: { code: 'UNAVAILABLE' },
    });
  });

  test('stops being tried at its timeout, at an abort, and when the bus closes', async () => {
    const { client, caller } = await openContract(server, byValue);
    for (const options of [{ timeout: 60 }, { idleTimeout: 60 }])
      expect((await read(client.list(undefined, options))).error.code).toMatch(/NO_RESPONDERS|TIMEOUT/);
    expect((await read(client.list(undefined, { signal: AbortSignal.timeout(60) }))).error).toMatchObject({
      code: 'CANCELLED',
    });
    const reading = read(client.list());
    await caller.close({ graceMs: 0 });
    // Over HTTP it is the gateway's bus that has closed.
    expect((await reading).error).toMatchObject({ code: transport.isHttp ? 'PEER_LOST' : 'CLOSED' });
  });
});

describe('nothing is repeated or skipped', () => {
  test.each([
    ['has ended', () => undefined],
    ['was refused', (ctx) => ctx.error('LATER')],
    ['met a fault', () => new Error('a bug')],
  ])('a stream that %s is not called again', async (_name, ending) => {
    let calls = 0;
    const list = function* (_input, ctx) {
      yield calls++;
      if (ending(ctx)) throw ending(ctx);
    };
    const methods = { list: stream({ cursor: (id) => id, errors: { LATER: { status: 503 } } }) };
    const { client, service, another } = await openContract(server, methods, { handlers: { list } });
    const reader = client.list()[Symbol.asyncIterator]();
    expect(await reader.next()).toEqual({ done: false, value: 0 });
    await reader.next().catch(() => {});
    await another();
    await service.stop();
    expect(await reader.next()).toEqual({ done: true });
    expect(calls).toBe(1);
  });

  test('by a peer that does not know of cursors', async () => {
    const { client, caller } = await openContract(server, byValue);
    const write = async (out) => {
      await out.sendArraySection('list', [], range(3));
      throw unavailable();
    };
    await caller.serve({ queue: 'q', handler: (_ctx, sender) => sender.stream(write) });
    expect(await read(client.list())).toMatchObject({ items: range(3), error: { code: 'RESUME_FAILED' } });
    expect(await read(client.list(undefined, { cursor: 1 }))).toMatchObject({
      items: [],
      error: { code: 'RESUME_FAILED' },
    });
  });

  test('by a handler that does not look at its cursor', async () => {
    const { client } = await openContract(server, byValue, { handlers: { list: () => range(9) } });
    const { items, error } = await read(client.list(undefined, { cursor: 5 }));
    expect(items).toEqual([]);
    expect(error).toMatchObject({
      code: 'RESUME_FAILED',
      message: expect.stringContaining('did not read ctx.cursor'),
    });
  });

  test.each([
    ['starts over', () => 0, true],
    ['starts over, unvalidated', () => 0, false],
    ['starts at its cursor', (cursor) => cursor, true],
    ['starts at its cursor, unvalidated', (cursor) => cursor, false],
    ['starts at the top of a page', (cursor) => cursor - (cursor % 100), true],
    ['starts at the top of a page, unvalidated', (cursor) => cursor - (cursor % 100), false],
    ['starts at the top of a long page', (cursor) => cursor - (cursor % 500), true],
    ['starts at the top of a long page, unvalidated', (cursor) => cursor - (cursor % 500), false],
  ])('by a handler that %s', async (_name, startAt, validate) => {
    const list = function* (_input, { cursor }) {
      yield batch(range(1000, cursor === undefined ? 0 : startAt(cursor)));
      throw unavailable();
    };
    const methods = { list: stream({ item: z.number(), cursor: (id) => id }) };
    const { client } = await openContract(server, methods, { handlers: { list } }, { client: { validate } });
    expect(await read(client.list())).toMatchObject({ items: range(1000), error: { code: 'RESUME_FAILED' } });
  });

  test('by cursors that several items share', async () => {
    const methods = { list: stream({ cursor: (id) => Math.floor(id / 2) }) };
    const { client } = await openContract(server, methods, { handlers: { list: breaking(9, 3) } });
    expect(await read(client.list())).toMatchObject({ items: range(3), error: { code: 'RESUME_FAILED' } });
  });
});

test.each(['{}', 'null', '[1]', '1e999', 'abc', '-1', '"1"', JSON.stringify('x'.repeat(9000))])(
  'the cursor %.9s never reaches a handler',
  async (cursor) => {
    const methods = { list: stream({ cursor: (id) => id, cursorSchema: z.int().min(0) }), plain: stream() };
    const { raw } = await openContract(server, methods, { handlers: { list: () => [], plain: () => [] } });
    for (const name of ['list', 'plain']) {
      const { response } = await raw(name, { query: { cursor } });
      expect(response.json().error).toMatchObject({
        code: 'INVALID_INPUT',
        message: expect.stringMatching(/^invalid cursor/),
      });
    }
  },
);

describe('a graceful stop', () => {
  const NEVER = { graceMs: 600_000 };

  test('hands a stream over at once, although its reader is paused', async () => {
    const released = event();
    const list = function* (_input, { cursor = -1 }) {
      try {
        for (let id = cursor + 1; id < 400; id++) yield [id, 'x'.repeat(10_000)];
      } finally {
        released.resolve();
      }
    };
    const { client, service, host, another } = await openContract(
      server,
      { list: stream({ cursor: ([id]) => id }) },
      { handlers: { list } },
    );
    const { items, error } = await read(client.list(), async ([id]) => {
      if (id !== 3) return;
      await another();
      await Promise.all([service.stop(NEVER), released]);
    });
    expect({ ids: items.map(([id]) => id), error }).toEqual({ ids: range(400) });
    expect(host.errors).toEqual([]);
  });

  test.each([3, 105, 110])(
    'does not wait for a paused reader of %i rows, which about fill its window',
    async (count) => {
      const list = (_input, { cursor = -1 }) =>
        range(count)
          .slice(cursor + 1)
          .map((id) => [id, 'x'.repeat(10_000)]);
      const { client, service, another } = await openContract(
        server,
        { list: stream({ cursor: ([id]) => id }) },
        { handlers: { list } },
      );
      const { items, error } = await read(
        client.list(),
        ([id]) => id === 0 && another().then(() => service.stop(NEVER)),
      );
      expect({ ids: items.map(([id]) => id), error }).toEqual({ ids: range(count) });
    },
  );

  test('hands over streams that have not begun, or wait in line', async () => {
    const started = event();
    const stuck = async (_input, ctx) => (started.resolve(), await aborted(ctx.signal), []);
    const { client, service, another } = await openContract(server, byValue, {
      limits: { list: 1 },
      handlers: { list: stuck },
    });
    const readings = range(3).map(() => read(client.list()));
    await started;
    await service.stop(NEVER);
    await another({ handlers: { list: () => [1] } });
    expect(await Promise.all(readings)).toEqual(Array(3).fill({ items: [1] }));
  });

  test('lets a stream finish whose caller cannot resume', async () => {
    const list = async function* () {
      yield 1;
      await service.stopping;
      yield 2;
    };
    const { raw, service } = await openContract(server, byValue, { handlers: { list } });
    const { sections } = await raw('list');
    const stopped = service.stop(NEVER);
    expect(await drain(sections)).toEqual({ values: [1, 2] });
    await stopped;
  });
});

test('with balance, a stream follows its partition when an instance joins and when it leaves', async () => {
  const jetstream = await ownServer(JETSTREAM);
  const revoked = [];
  const instance = (name) => ({
    balance: true,
    onRevoked: (partition) => revoked.push(partition),
    handlers: {
      async *list(_input, ctx) {
        yield [(ctx.cursor ?? 0) + 1, name, Number(ctx.epoch)];
        await aborted(ctx.signal);
      },
    },
  });
  const { client, another } = await openContract(
    jetstream,
    { list: stream({ cursor: ([id]) => id }) },
    instance('A'),
  );
  const readers = range(4).map((wsid) => client.list(undefined, { wsid })[Symbol.asyncIterator]());
  const before = await Promise.all(readers.map((reader) => reader.next()));
  const { service } = await another(instance('B'));
  await until(() => expect(service.partitions).toHaveLength(2));
  const moved = service.partitions[0];
  const { value: atB } = await readers[moved].next();
  expect(revoked).toContain(moved);
  await service.stop({ graceMs: 600_000 });
  const { value: atA } = await readers[moved].next();
  expect([before[moved].value, atB, atA].map(([id, name]) => id + name)).toEqual(['1A', '2B', '3A']);
  expect(atA[2]).toBeGreaterThan(atB[2]);
});
