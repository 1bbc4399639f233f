import { AsyncLocalStorage } from 'node:async_hooks';
import { Readable } from 'node:stream';
import { firstValueFrom } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { NrpcError, serveNrpc } from '../../src/nrpc/index.js';
import { Stock } from '../fixtures/nrpc/gen/depot_pb.js';
import { openBus, openClient, sharedServer } from '../support/harness.js';
import { collect, openStock, serialOf } from '../support/nrpc.js';
import { aborted, counting, event } from '../support/streams.js';

const server = sharedServer();

describe('async context', () => {
  const user = new AsyncLocalStorage();

  test.for([1, 1024])("a method's does not reach later calls, at concurrency %i", async (concurrency) => {
    const getItem = ({ itemName }) => {
      const found = user.getStore() ?? 'nobody';
      if (itemName) user.enterWith(itemName);
      return { itemName: found };
    };
    const { stock } = await user.run('main', () =>
      openStock(server, { getItem }, { serve: { concurrency } }),
    );
    const items = await Promise.all(['alice', '', 'bob', ''].map((itemName) => stock.getItem({ itemName })));
    items.push(await stock.getItem({}));
    expect(items.map(({ itemName }) => itemName)).toEqual(Array(5).fill('nobody'));
  });

  test('a source is pulled and finalised in that of its method, and a subscriber runs in its own', async () => {
    const finalised = event();
    function* rows() {
      try {
        yield* counting(() => ({ itemName: user.getStore() }));
      } finally {
        finalised.resolve(user.getStore());
      }
    }
    const { stock } = await openStock(server, { listItems: () => (user.enterWith('alice'), rows()) });
    const seen = event();
    const stream = stock.listItems({});
    const subscription = user.run('reader', () =>
      stream.subscribe(({ itemName }) => seen.resolve([itemName, user.getStore()])),
    );
    expect(await seen).toEqual(['alice', 'reader']);
    subscription.unsubscribe();
    expect(await finalised).toBe('alice');
  });

  test('ctx and the server can be spread', async () => {
    const copy = event();
    const { stock, service } = await openStock(server, { ping: (_void, ctx) => copy.resolve({ ...ctx }) });
    await stock.ping();
    expect(await copy).toEqual({
      params: { region: 'eu' },
      encoding: 'protobuf',
      signal: expect.any(AbortSignal),
    });
    expect({ ...service }.info().id).toBe(service.id);
  });
});

describe('content is never dropped in silence', () => {
  test.for([
    [{ item_name: 'bolt', count: 1 }, /unknown key "item_name" in a depot.Query; known: itemName, count/],
    [{ name: 'bolt' }, /unknown key "name"/],
    [new Error('bolt'), /not this Error/],
    [new Date(), /not this Date/],
    [new ArrayBuffer(1), /not this ArrayBuffer/],
    [new Map([['count', 1]]), /not an iterable/],
  ])('the request %o is refused', async ([request, message]) => {
    const { stock } = await openStock(server, {});
    await expect(stock.getItem(request)).rejects.toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: expect.stringMatching(message),
    });
  });

  test('the spare columns of a row are no fault, but an error that is returned is', async () => {
    const row = { item_name: 'bolt', itemName: 'bolt', shelf: 3 };
    const getItem = ({ count }) => (count ? new NrpcError('CLIENT', 'no') : row);
    const { stock } = await openStock(server, { getItem });
    expect((await stock.getItem(row)).itemName).toBe('bolt');
    await expect(stock.getItem({ count: 1 })).rejects.toMatchObject({ type: 'SERVER' });
  });

  test.for([
    ['for await', collect],
    [
      'a subscriber',
      async (stream, read) => {
        const values = [];
        return {
          values,
          error: await stream.forEach((item) => values.push(read(item))).catch((error) => error),
        };
      },
    ],
  ])('an undecodable item ends %s after those before it, and cancels', async ([, read]) => {
    const { stock, service } = await openStock(server, {});
    await service.stop();
    const peer = await openClient(server);
    const requests = peer.subscribe('acme.>')[Symbol.asyncIterator]();
    const beats = peer.subscribe('_INBOX.*.*.heartbeat');
    await peer.flush();
    const stream = stock.listItems({});
    const { value: request } = await requests.next();
    for (const bytes of [
      [0x10, 1],
      [0x0a, 9],
      [0x10, 2],
    ])
      request.respond(Uint8Array.from(bytes));
    expect(await read(stream, serialOf)).toMatchObject({
      values: [1],
      error: { code: 'MALFORMED', subject: 'acme.v1.eu.stock.listitems' },
    });
    for await (const { data } of beats) if (data.length > 0) return expect([...data]).toEqual([8, 1]);
  });
});

describe('sources are released', () => {
  test('when a unary method returns one', async () => {
    const source = Readable.from([{}]);
    const { stock } = await openStock(server, { getItem: () => source });
    await expect(stock.getItem({})).rejects.toMatchObject({ type: 'SERVER' });
    expect(source.destroyed).toBe(true);
  });

  test('while a web stream is quiet', async () => {
    const cancelled = event();
    const listItems = () =>
      new ReadableStream({ start: (out) => out.enqueue({}), cancel: () => cancelled.resolve(true) });
    const { stock } = await openStock(server, { listItems });
    await firstValueFrom(stock.listItems({}));
    expect(await cancelled).toBe(true);
  });

  test('before a graceful stop resolves', async () => {
    const order = [];
    const [closing, gate] = [event(), event()];
    const { stock, service } = await openStock(server, {
      async *listItems(_query, { signal }) {
        try {
          yield {};
          await aborted(signal);
        } finally {
          closing.resolve();
          order.push(await gate);
        }
      },
    });
    await firstValueFrom(stock.listItems({}));
    await closing;
    const stopped = service.stop().then(() => order.push('stopped'));
    await expect.poll(async () => (await collect(stock.ping())).error.code).toBe('NO_RESPONDERS');
    for (let trip = 0; trip < 3; trip++) await collect(stock.ping());
    gate.resolve('finalised');
    await stopped;
    expect(order).toEqual(['finalised', 'stopped']);
  });
});

test('errors say which call they belong to, on both sides', async () => {
  const { stock, service } = await openStock(server, {});
  await service.stop();
  const origins = [];
  const host = await openBus({ servers: server.url, onError: (_error, origin) => origins.push(origin) });
  await serveNrpc(host, Stock, { ping: () => event(), getItem: () => JSON.parse('{') });
  const { error: timeout } = await collect(stock.ping({}, 20));
  expect(timeout).toMatchObject({ code: 'TIMEOUT', subject: 'acme.v1.eu.stock.ping' });
  expect(timeout.elapsedMs).toBeGreaterThanOrEqual(20);
  const { error } = await collect(stock.getItem({}));
  expect(error).toBeInstanceOf(NrpcError);
  expect(error).toMatchObject({ subject: 'acme.v1.eu.stock.getitem', elapsedMs: expect.any(Number) });
  expect(origins).toEqual([{ subject: 'acme.v1.eu.stock.getitem' }]);
});
