import { describe, expect, test } from 'vitest';
import { createClient, serveContract, stream, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { sharedServer } from '../support/harness.js';
import { event, range } from '../support/streams.js';
import { failure, openContract, read } from './support.js';

const server = sharedServer();

/** A handler that notes each input in `started`, and answers once `open` has been called with it. */
function gated() {
  const gates = new Map();
  const gateOf = (name) =>
    gates.get(name) ?? gates.set(name, { reached: event(), opened: event() }).get(name);
  const started = [];
  const handler = async (name) => {
    started.push(name);
    gateOf(name).reached.resolve();
    await gateOf(name).opened;
    return name;
  };
  return {
    handler,
    started,
    reached: (name) => gateOf(name).reached,
    open: (name) => gateOf(name).opened.resolve(),
  };
}

test('calls with one key run side by side by default', async () => {
  const { handler, reached, open } = gated();
  const { client } = await openContract(
    server,
    { get: unary({ key: () => 1 }) },
    { handlers: { get: handler } },
  );
  const calls = range(120).map((n) => client.get(n));
  await reached(119);
  range(120).forEach(open);
  expect(await Promise.all(calls)).toEqual(range(120));
});

describe('ordered', () => {
  const ordered = unary({ key: (name) => Number(name[0]), ordered: true });
  const methods = { place: ordered, cancel: ordered, ping: unary() };

  test('one key goes one at a time across callers and methods, and holds up no other on its partition', async () => {
    const { handler, started, reached, open } = gated();
    const slowFirst = event();
    const state = (ctx) => ctx.headers.has('slow') && slowFirst;
    const { caller, contract } = await openContract(server, methods, {
      state,
      handlers: { place: handler, cancel: handler, ping() {} },
    });
    const client = () => createClient(caller, contract);
    const calls = [
      client().place('1a', { headers: { slow: 'yes' } }),
      client().cancel('1b'),
      client().place('1c'),
      client().place('5a'),
    ];
    await reached('5a');
    slowFirst.resolve();
    await reached('1a');
    await client().ping();
    expect(started).toEqual(['5a', '1a']);
    ['1c', '1b', '1a', '5a'].forEach(open);
    await Promise.all(calls);
    expect(started).toEqual(['5a', '1a', '1b', '1c']);
  });

  test("one client's calls keep their order through middleware, failures and two instances", async () => {
    const order = [];
    const place = async (name) => {
      order.push(name);
      if (name === '13') throw new Error('a fault');
    };
    const slowIfEven = async (ctx, next) => {
      if (ctx.method === 'place' && ctx.input % 2 === 0) await client.ping();
      await next();
    };
    const { client, another } = await openContract(
      server,
      methods,
      { handlers: { place, cancel() {}, ping() {} } },
      { client: { use: [slowIfEven] } },
    );
    await another();
    const names = range(10).map((n) => `1${n}`);
    await Promise.allSettled(names.map((name) => client.place(name)));
    expect(order).toEqual(names);
  });

  test('a stream waits for the calls before it, and its reader may make more', async () => {
    const placed = [];
    const handlers = { place: (name) => placed.push(name), list: () => [...placed] };
    const { client } = await openContract(
      server,
      { place: ordered, list: stream({ key: () => 1, ordered: true }) },
      { handlers },
    );
    const calls = ['1a', '1b', '1c'].map((name) => client.place(name));
    expect(await read(client.list(), () => client.place('1d'))).toEqual({ items: ['1a', '1b', '1c'] });
    await Promise.all(calls);
  });

  test.each(['client', 'service'])('a call that ends while it waits at the %s never runs', async (where) => {
    const { handler, started, reached, open } = gated();
    const { client, caller, contract } = await openContract(server, methods, {
      handlers: { place: handler, cancel() {}, ping() {} },
    });
    const first = client.place('1a');
    await reached('1a');
    const other = where === 'client' ? client : createClient(caller, contract);
    const controller = new AbortController();
    const cancelled = failure(other.place('1b', { signal: controller.signal }));
    await client.ping();
    controller.abort();
    expect(await cancelled).toMatchObject({ code: 'CANCELLED' });
    if (where === 'client') expect(await failure(other.place('1c', 20))).toMatchObject({ code: 'TIMEOUT' });
    await client.ping();
    ['1a', '1d'].forEach(open);
    await Promise.all([first, other.place('1d')]);
    expect(started).toEqual(['1a', '1d']);
  });
});

describe('limits', () => {
  test('a call that is ended just as its turn comes passes the turn on', async () => {
    const { caller, contract } = await openContract(server, { get: unary() });
    const [started, opened] = [event(), event()];
    // The signal of the second call reads as aborted only once it has its turn, as after a lost lease.
    const serve = ({ handler, ...options }) =>
      caller.serve({
        ...options,
        handler(ctx, sender, request) {
          if (request.json() !== 2) return handler(ctx, sender, request);
          const signals = [ctx.signal, AbortSignal.abort(new StatusError(409, 'too late'))];
          started.resolve();
          return handler(
            {
              ...ctx,
              get signal() {
                return signals.shift();
              },
            },
            sender,
            request,
          );
        },
      });
    await serveContract({ ...caller, serve }, contract, {
      limits: { get: 1 },
      handlers: { get: (n) => opened.then(() => n) },
    });
    const calls = [1, 2, 3].map((n) =>
      createClient(caller, contract)
        .get(n)
        .catch(({ status }) => status),
    );
    await started;
    opened.resolve();
    expect(await Promise.all(calls)).toEqual([1, 409, 3]);
  });

  test('a stream keeps its place until its source is released, and other methods go on', async () => {
    const [log, closing, closed] = [[], event(), event()];
    const list = async function* (name) {
      log.push(`open ${name}`);
      try {
        do yield 'x'.repeat(10_000);
        while (name === 'a');
      } finally {
        closing.resolve();
        await closed;
        log.push(`close ${name}`);
      }
    };
    const { client } = await openContract(
      server,
      { list: stream(), ping: unary() },
      { limits: { list: 1 }, handlers: { list, ping() {} } },
    );
    const paused = client.list('a')[Symbol.asyncIterator]();
    await paused.next();
    const second = read(client.list('b'));
    await client.ping();
    await paused.return();
    await closing;
    await client.ping();
    closed.resolve();
    await second;
    expect(log).toEqual(['open a', 'close a', 'open b', 'close b']);
  });

  test.each([
    ['calls', { maxBacklog: 2 }, ''],
    ['bytes', { maxBufferedBytes: 250_000 }, 'x'.repeat(100_000)],
  ])('the line is bounded in %s', async (_name, limits, padding) => {
    const { handler, started, open } = gated();
    const options = { limits: { get: 2 }, handlers: { get: ([n]) => handler(n) } };
    const { client } = await openContract(server, { get: unary() }, options, { host: { limits } });
    const calls = range(4).map((n) => client.get([n, padding]));
    expect(await failure(client.get([4, padding], { retry: false }))).toMatchObject({
      code: 'UNAVAILABLE',
      status: 503,
    });
    expect(started).toEqual([0, 1]);
    range(4).forEach(open);
    expect(await Promise.all(calls)).toEqual(range(4));
  });
});
