import { create } from '@bufbuild/protobuf';
import { firstValueFrom, of } from 'rxjs';
import { describe, expect, test, vi } from 'vitest';
import { BusError, StatusError } from '../../src/index.js';
import { NrpcError } from '../../src/nrpc/index.js';
import { createMemoryConnection } from '../../src/testing.js';
import { timed, useFakeClock } from '../contract/fake-clock.js';
import { ItemSchema } from '../fixtures/nrpc/gen/depot_pb.js';
import { CONNECTION_KINDS, sharedServer } from '../support/harness.js';
import { collect, openStock, serialOf } from '../support/nrpc.js';
import { event, range } from '../support/streams.js';

const server = sharedServer();

describe.each(Object.keys(CONNECTION_KINDS))('over %s', (kind) => {
  test.for(['protobuf', 'json'])('every pattern works in %s', async (encoding) => {
    const noted = event();
    const { stock, service, host } = await openStock(
      await CONNECTION_KINDS[kind](server),
      {
        getItem: ({ itemName }, ctx) => ({
          itemName: [itemName, ctx.params.region, ctx.encoding].join(),
          serial: 2n ** 63n - 1n,
          tag: Uint8Array.of(0, 1),
        }),
        ping() {},
        note: (query) => noted.resolve(query.count),
        listItems: () => of({}, { serial: 2n }),
      },
      { client: { encoding }, serve: { encodings: [encoding], params: { region: 'eu' } } },
    );
    const arrivals = stock.arrivals({ params: { dock: 'd' } });
    expect(await stock.getItem({ itemName: '"__error__":é' })).toEqual(
      create(ItemSchema, {
        itemName: `"__error__":é,eu,${encoding}`,
        serial: 2n ** 63n - 1n,
        tag: Uint8Array.of(0, 1),
      }),
    );
    expect(await stock.ping()).toEqual({ $typeName: 'nrpc.Void' });
    await stock.note({ count: 3 });
    expect(await noted).toBe(3);
    expect(await collect(stock.listItems({}), serialOf)).toEqual({ values: [0, 2] });
    await service.publish.arrivals({ serial: 5n }, { params: { dock: 'd' } });
    expect((await firstValueFrom(arrivals)).serial).toBe(5n);
    expect(host.errors).toEqual([]);
  });
});

describe('errors', () => {
  test.for([
    [new NrpcError('SERVERTOOBUSY', 'later'), 'SERVERTOOBUSY', 503],
    [new StatusError(404, 'gone'), 'CLIENT', 400],
    [new StatusError(429, 'slow down'), 'SERVERTOOBUSY', 503],
    [new StatusError(502, 'upstream'), 'SERVER', 500],
  ])('%s reaches the caller as %s', async ([thrown, type, status]) => {
    const { stock, host } = await openStock(server, { getItem: () => Promise.reject(thrown) });
    const { error } = await collect(stock.getItem({}));
    expect([error instanceof NrpcError, error instanceof BusError]).toEqual([true, true]);
    expect(error).toMatchObject({ code: 'REMOTE', type, status, message: thrown.message });
    expect(host.errors).toEqual([]);
  });

  test.for([
    [() => Promise.reject(new Error('password 1')), /password 1/],
    [() => undefined, /expected a depot.Item, not undefined/],
    [(query) => query, /expected a depot.Item, not depot.Query/],
    [() => ({ serial: 'many' }), /not a valid depot.Item/],
    [() => of({}), /does not have the option streamedReply/],
    [() => [{}].values(), /does not have the option streamedReply/],
  ])('a fault of the method stays on the server: %#', async ([getItem, reported]) => {
    const { stock, host } = await openStock(server, { getItem });
    await expect(stock.getItem({})).rejects.toMatchObject({ type: 'SERVER', message: 'internal error' });
    expect(host.errors.map(({ message }) => message)).toEqual([expect.stringMatching(reported)]);
  });

  test('the failure of a NoReply method goes to onError', async () => {
    const thrown = new NrpcError('CLIENT', 'no');
    const { stock, host } = await openStock(server, { note: () => Promise.reject(thrown) });
    await stock.note({});
    await expect.poll(() => host.errors).toEqual([thrown]);
  });

  test('a method that is left out answers at once', async () => {
    const { stock } = await openStock(server, {});
    await expect(stock.ping()).rejects.toMatchObject({
      type: 'SERVER',
      message: 'Stock.Ping is not implemented',
    });
  });

  test('a request without a usable reply subject is reported, not run', async () => {
    const connection = createMemoryConnection();
    let runs = 0;
    const { stock, host } = await openStock([connection, connection], { ping: () => void runs++ });
    for (const reply of ['', '$SYS.x'])
      connection.publish('acme.v1.eu.stock.ping', new Uint8Array(), { reply });
    await stock.ping();
    expect([runs, ...host.errors.map(({ code }) => code)]).toEqual([1, 'MALFORMED', 'MALFORMED']);
  });

  test.for(['protobuf', 'json'])('max_payload never leaves a caller waiting, in %s', async (encoding) => {
    const connection = createMemoryConnection({ maxPayload: 4096 });
    const sized = (size) => ({ itemName: 'x'.repeat(size - (encoding === 'json' ? 15 : 3)) });
    const { stock } = await openStock(
      [connection, connection],
      {
        getItem: ({ count }) => sized(count || 100),
        listItems: () => [sized(4096), sized(4097), sized(100)],
        ping: () => Promise.reject(new NrpcError('CLIENT', '\n'.repeat(9000))),
      },
      { client: { encoding } },
    );
    const tooLarge = { type: 'SERVER', message: expect.stringMatching(/4097 bytes is too large/) };
    await stock.getItem(sized(4096));
    await expect(stock.getItem(sized(4097))).rejects.toMatchObject({ code: 'TOO_LARGE' });
    expect(await stock.getItem({ count: 4096 })).toMatchObject(sized(4096));
    await expect(stock.getItem({ count: 4097 })).rejects.toMatchObject(tooLarge);
    expect(await collect(stock.listItems({}))).toMatchObject({ values: [sized(4096)], error: tooLarge });
    await expect(stock.ping()).rejects.toMatchObject({
      type: 'CLIENT',
      message: expect.stringMatching(/^\n{1000}/),
    });
  });
});

describe('several servers', () => {
  async function openThree(serve?, getItem = (serial) => ({ serial })) {
    const all = [];
    for (const serial of [1n, 2n, 3n])
      all.push(await openStock(server, { getItem: () => getItem(serial) }, { serve }));
    return all[0].stock;
  }

  test('a queue group answers each request once', async () => {
    let runs = 0;
    const stock = await openThree({ queueGroup: 'g' }, (serial) => (runs++, { serial }));
    const items = await Promise.all(range(100).map(() => stock.getItem({})));
    expect([runs, new Set(items.map(serialOf)).size]).toEqual([100, 3]);
  });

  test('a poll ends at its count, or without one at its timeout', async () => {
    const stock = await openThree();
    const two = await collect(stock.getItem.poll({}, { count: 2 }));
    expect([two.values.length, two.error]).toEqual([2, undefined]);
    const { values, error } = await collect(stock.getItem.poll({}, { timeout: 1500 }), serialOf);
    expect([values.sort(), error]).toEqual([[1, 2, 3], undefined]);
  });

  test('a poll ends at the first error, and fails if nobody answers', async () => {
    const stock = await openThree({}, (serial) =>
      serial === 2n ? Promise.reject(new NrpcError('SERVER', 'down')) : {},
    );
    expect((await collect(stock.getItem.poll({}, { count: 3 }))).error).toMatchObject({ message: 'down' });
    const connection = createMemoryConnection();
    const silent = await openStock([connection, connection], { getItem: () => event() });
    expect((await collect(silent.stock.getItem.poll({}, { timeout: 20 }))).error.code).toBe('TIMEOUT');
  });
});

describe('the worker pool', () => {
  test('runs so many at once, in arrival order', async () => {
    const order = [];
    let running = 0;
    let most = 0;
    const getItem = async ({ count }) => {
      order.push(count);
      most = Math.max(most, ++running);
      await new Promise(setImmediate);
      running--;
      return {};
    };
    const { stock } = await openStock(
      server,
      { getItem },
      { serve: { concurrency: 3, maxWaitMs: Infinity } },
    );
    await Promise.all(range(200).map((count) => stock.getItem({ count })));
    expect([most, order]).toEqual([3, range(200)]);
  });

  test('bounds its backlog in bytes, and lets a NoReply request wait longer than a caller', async () => {
    const gate = event();
    const noted = event();
    const { stock } = await openStock(
      server,
      { ping: () => gate, note: () => noted.resolve(true), getItem: () => ({}) },
      { serve: { concurrency: 1, maxWaitMs: 30 }, host: { limits: { maxBufferedBytes: 5000 } } },
    );
    const first = stock.ping();
    await stock.note({});
    await expect(stock.getItem({ itemName: 'x'.repeat(4000) })).rejects.toThrow('too many pending requests');
    await expect(stock.getItem({})).rejects.toThrow('No worker available');
    gate.resolve();
    await first;
    expect(await noted).toBe(true);
  });
});

describe('by default', () => {
  useFakeClock();

  test('a server runs 1024 calls and refuses the next after 4 s, and a caller waits for 10 s', async () => {
    const ping = vi.fn(() => event());
    const { stock } = await openStock(Array(2).fill(createMemoryConnection()), { ping });
    const calls = range(1025).map(() => collect(stock.ping()));
    const refused = await timed(calls.at(-1));
    const first = await timed(calls[0]);
    expect([ping.mock.calls.length, refused.value.error.type, first.value.error.code]).toEqual([
      1024,
      'SERVERTOOBUSY',
      'TIMEOUT',
    ]);
    expect(Math.abs(refused.ms - 4000)).toBeLessThanOrEqual(200);
    expect(Math.abs(refused.ms + first.ms - 10_000)).toBeLessThanOrEqual(200);
  });
});
