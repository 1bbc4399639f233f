import { getEventListeners } from 'node:events';
import {
  concat,
  firstValueFrom,
  Observable,
  of,
  range as rxRange,
  map,
  take,
  throwError,
  toArray,
} from 'rxjs';
import { describe, expect, test } from 'vitest';
import { createNrpcClient, NrpcError } from '../../src/nrpc/index.js';
import { createMemoryConnection } from '../../src/testing.js';
import { Stock } from '../fixtures/nrpc/gen/depot_pb.js';
import { openBus, openClient, sharedServer } from '../support/harness.js';
import { collect, openStock, serialOf, stalling } from '../support/nrpc.js';
import { aborted, counting, event, range } from '../support/streams.js';

const server = sharedServer();
const numbered = (serial) => ({ serial: BigInt(serial) });

describe('sources', () => {
  test.for([
    ['an array', () => range(20_000).map(numbered)],
    ['an observable', () => rxRange(0, 20_000).pipe(map(numbered))],
    ['a promise of a web stream', async () => ReadableStream.from(range(20_000).map(numbered))],
  ])('%s arrives whole and in order', async ([, listItems]) => {
    const { stock } = await openStock(server, { listItems }, { host: { limits: { windowBytes: 65_536 } } });
    expect(await collect(stock.listItems({}, Infinity), serialOf)).toEqual({ values: range(20_000) });
  });

  test('an error comes after the items before it, also to a late reader', async () => {
    const failure = throwError(() => new NrpcError('SERVER', 'broke'));
    const { stock } = await openStock(server, {
      listItems: () => concat(of(numbered(1)), failure),
      ping() {},
    });
    const stream = stock.listItems({});
    await stock.ping();
    await stock.ping();
    expect(await collect(stream, serialOf)).toMatchObject({ values: [1], error: { message: 'broke' } });
    expect((await collect(stream)).error.code).toBe('ALREADY_CONSUMED');
  });

  test('a result that is no source is a fault of the method', async () => {
    const { stock, host } = await openStock(server, { listItems: () => ({}) });
    expect((await collect(stock.listItems({}))).error.message).toBe('internal error');
    expect(host.errors).toMatchObject([{ message: expect.stringMatching(/a source must be/) }]);
  });
});

describe('cancellation', () => {
  test.for([
    ['take', (open) => firstValueFrom(open().pipe(take(3), toArray()))],
    [
      'break',
      async (open) => {
        for await (const item of open()) if (item.serial === 2n) break;
      },
    ],
    [
      'a signal',
      async (open) => {
        const controller = new AbortController();
        const { error } = await collect(open({ signal: controller.signal }), () => controller.abort('why'));
        expect(error).toMatchObject({ code: 'CANCELLED', cause: 'why' });
      },
    ],
  ])('%s stops an endless generator', async ([, read]) => {
    const finalised = event();
    const { stock, host } = await openStock(server, {
      *listItems(_query, ctx) {
        try {
          yield* counting(numbered);
        } finally {
          finalised.resolve(ctx.signal.reason.code);
        }
      },
    });
    await read((options) => stock.listItems({}, options));
    expect(await finalised).toBe('NO_CONSUMER');
    expect(host.errors).toEqual([]);
  });

  test('one that overtakes the subscription to the heartbeats still arrives', async () => {
    const unsubscribed = event();
    const { stock } = await openStock(server, {
      listItems: (_query, ctx) => {
        void aborted(ctx.signal).then(unsubscribed.resolve);
        return new Observable();
      },
    });
    stock.listItems({}).subscribe().unsubscribe();
    expect((await unsubscribed).code).toBe('NO_CONSUMER');
  });

  test('it frees the turn of a source that ignores the signal', async () => {
    async function* listItems() {
      yield {};
      await event();
    }
    const { stock } = await openStock(
      server,
      { listItems },
      { serve: { concurrency: 1, maxWaitMs: Infinity } },
    );
    for (let round = 0; round < 3; round++)
      expect((await firstValueFrom(stock.listItems({}))).serial).toBe(0n);
  });

  test('an undecodable heartbeat cancels, and never looks like a whole stream', async () => {
    const seen = event();
    await openStock(server, { listItems: stalling(seen) });
    const peer = await openClient(server);
    const replies = peer.subscribe('inbox')[Symbol.asyncIterator]();
    peer.publish('acme.v1.eu.stock.listitems.json', '{}', { reply: 'inbox' });
    await replies.next();
    peer.publish('inbox.heartbeat', 'nonsense');
    expect((await seen).code).toBe('MALFORMED');
    let last;
    do last = (await replies.next()).value.string();
    while (last === '\0');
    expect(last).toBe('{"__error__":{"message":"context canceled"}}');
  });
});

describe('time', () => {
  test('a quiet stream outlives five seconds and idleTimeout, while a silent server is given up on', async () => {
    const givenUp = event();
    const { stock, caller } = await openStock(
      server,
      {
        async *listItems() {
          yield await givenUp.then(() => numbered(1));
        },
      },
      { serve: { params: { region: 'eu' } } },
    );
    const mute = await openClient(server);
    mute.subscribe('acme.v1.mute.>');
    await mute.flush();
    const muted = createNrpcClient(caller, Stock, { params: { region: 'mute' }, timeout: Infinity });
    const results = await Promise.all([
      collect(stock.listItems({}, { timeout: Infinity, idleTimeout: 4000 }), serialOf),
      collect(muted.listItems({})).finally(givenUp.resolve),
      collect(muted.listItems({}, { idleTimeout: 50 })),
      collect(muted.ping({}, 50)),
    ]);
    expect(results[0]).toEqual({ values: [1] });
    expect(results.slice(1).map(({ error }) => error.code)).toEqual(['PEER_LOST', 'TIMEOUT', 'TIMEOUT']);
  });
});

describe('bounded buffers', () => {
  const caller = { limits: { maxBufferedBytes: 10_000 } };

  test('a reader that falls behind gets a gap-free prefix, and the server is stopped', async () => {
    const stopped = event();
    const listItems = (_query, ctx) => (stopped.resolve(aborted(ctx.signal)), counting(numbered));
    const { stock } = await openStock(server, { listItems }, { caller });
    const stream = stock.listItems({});
    expect((await stopped).code).toBe('NO_CONSUMER');
    const { values, error } = await collect(stream, serialOf);
    expect([values, error.code]).toEqual([range(38), 'SLOW_CONSUMER']);
  });

  test('a subscriber needs no buffer', async () => {
    const { stock } = await openStock(server, { listItems: () => range(5000).map(numbered) }, { caller });
    expect(await firstValueFrom(stock.listItems({}).pipe(toArray()))).toHaveLength(5000);
  });

  test('publications that nobody reads are bounded, empty ones too', async () => {
    const connection = createMemoryConnection();
    const { stock, service } = await openStock([connection, connection], {}, { caller });
    const params = { region: 'eu', dock: 'd' };
    const arrivals = stock.arrivals({ params });
    await Promise.all(range(100).map(() => service.publish.arrivals({}, { params })));
    const { values, error } = await collect(arrivals);
    expect([values.length, error.code]).toEqual([39, 'SLOW_CONSUMER']);
  });

  test('a server runs at most a window ahead of its connection', async () => {
    const connection = createMemoryConnection();
    let flush = connection.flush;
    const stalled = event();
    let produced = 0;
    const { stock } = await openStock(
      [connection, { ...connection, flush: () => flush() }],
      { listItems: () => counting(() => (produced++, { itemName: 'x'.repeat(1000) })), ping() {} },
      { host: { limits: { windowBytes: 10_000 } } },
    );
    flush = () => (stalled.resolve(), event());
    const subscription = stock.listItems({}).subscribe();
    await stalled;
    await stock.ping();
    expect(produced).toBe(10);
    subscription.unsubscribe();
    flush = connection.flush;
  });

  test('an observable that outruns the connection is ended', async () => {
    const { stock, host } = await openStock(
      server,
      { listItems: () => rxRange(0, 1e9).pipe(map(numbered)) },
      { host: { limits: { maxBufferedBytes: 100_000 } } },
    );
    const { values, error } = await collect(stock.listItems({}), serialOf);
    expect(values).toEqual(range(values.length));
    expect(error.message).toMatch(/outran the connection/);
    expect(host.errors.map(({ code }) => code)).toEqual(['SLOW_CONSUMER']);
  });
});

test('subscriptions and listeners return to their baseline after every kind of ending', async () => {
  const connection = createMemoryConnection();
  let subscriptions = 0;
  const counted = {
    ...connection,
    subscribe(subject, options) {
      const subscription = connection.subscribe(subject, options);
      let open = 1;
      subscriptions++;
      const unsubscribe = () => ((subscriptions -= open), (open = 0), subscription.unsubscribe());
      return { ...subscription, unsubscribe };
    },
  };
  const { stock } = await openStock([counted, counted], {
    getItem: ({ count }) => (count ? event() : {}),
    listItems: ({ count }) =>
      [of({}), throwError(() => new NrpcError('CLIENT', 'x')), counting(numbered)][count],
  });
  await stock.getItem({});
  const baseline = subscriptions;
  const { signal } = new AbortController();
  const nowhere = createNrpcClient(await openBus({ connection: createMemoryConnection() }), Stock);
  const round = async () => {
    const results = await Promise.all([
      collect(stock.listItems({ count: 0 }, { signal })),
      collect(stock.listItems({ count: 1 }, { signal })),
      collect(firstValueFrom(stock.listItems({ count: 2 }, { signal }))),
      collect(stock.getItem({ count: 1 }, { signal, timeout: 5 })),
      collect(nowhere.listItems({}, { signal, params: { region: 'eu' } })),
      stock
        .arrivals({ signal, params: { dock: 'd' } })
        .subscribe()
        .unsubscribe(),
    ]);
    return results.slice(0, 5).map(({ error }) => error?.code);
  };
  for (const codes of await Promise.all(range(20).map(round)))
    expect(codes).toEqual([undefined, 'REMOTE', undefined, 'TIMEOUT', 'NO_RESPONDERS']);
  await expect.poll(() => subscriptions, { timeout: 10_000 }).toBeLessThanOrEqual(baseline);
  expect(getEventListeners(signal, 'abort')).toEqual([]);
});
