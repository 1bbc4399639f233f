import createDebug from 'debug';
import { format } from 'node:util';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { BusError, createBus, StatusError } from '../../src/index.js';
import { createMemoryConnection } from '../../src/testing.js';
import { openBus, openPair } from '../support/harness.js';
import { hex, outcome, range, streaming } from '../support/streams.js';

const memoryBus = (options = {}) => openBus({ connection: createMemoryConnection(), ...options });
const refusal = (text) => ({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(text) });
const handler = () => {};

describe('createBus', () => {
  test.each(['a b', 'a\nb', 'a\tb', 'a*', 'a.>', '', '.a', 'a..b', 'a\0'])(
    'refuses the queue name %j',
    async (name) => {
      await expect(memoryBus({ queues: { [name]: 1 } })).rejects.toMatchObject(refusal('queue name'));
    },
  );

  test.each([
    [{ queues: { a: 11, a1: 1 } }, 'queue a1 partition 0 and queue a partition 10 share a subject'],
    [{ queues: { a12: 1, a1: 21 } }, 'share a subject'],
    [{ queues: { a: 0 } }, 'partition count'],
    [{ queues: undefined }, 'queues'],
    [{ wire: 'sideways' }, 'wire'],
    [{ wire: { other: 'leading' } }, '"other"'],
    [{ limits: { windowBytes: 0 } }, 'limits.windowBytes'],
    [{ limits: { window: 1 } }, '"window"'],
    [{ extended: 'false' }, 'extended'],
    [{ server: 'x' }, '"server"'],
    [{ servers: 'x' }, 'either connection'],
    [{ connection: Promise.resolve() }, 'await it'],
    [{ connection: undefined, servers: ' ; ' }, 'no server'],
    [
      { connection: undefined, servers: 'http://me:secret@127.0.0.1' },
      '"http://127.0.0.1" is not a server address',
    ],
  ])('refuses %j', async (options, text) => {
    await expect(memoryBus(options)).rejects.toMatchObject(refusal(text));
  });

  test.each([{}, { a: 10, a1: 5 }, { a: 100, a0: 5 }, { 'eu.orders': 1 }])(
    'accepts the queues %j',
    async (queues) => {
      await expect(memoryBus({ queues })).resolves.toHaveProperty('sendRequest2');
    },
  );

  test('the limits have their documented defaults, and a window is no larger than the buffer', async () => {
    expect((await memoryBus()).limits).toEqual({
      windowBytes: 1 << 20,
      maxBufferedBytes: 64 << 20,
      maxBacklog: 4096,
      maxStreams: 16_384,
    });
    expect((await memoryBus({ limits: { maxBufferedBytes: 1000 } })).limits.windowBytes).toBe(1000);
  });

  test('the wire is chosen by queue', async () => {
    const connection = createMemoryConnection();
    const bus = await memoryBus({ connection, queues: { old: 1, new: 1 }, wire: { new: 'leading' } });
    const seen = [];
    connection.subscribe('_INBOX.>', { callback: (_error, { data }) => seen.push(hex(data)) });
    for (const queue of ['old', 'new']) {
      await bus.serve({
        queue,
        handler: (_ctx, sender) => sender.sendResponse({ statusCode: 1, data: 'A' }),
      });
      await bus.sendRequest2({ queueId: queue });
    }
    expect(seen).toEqual(['0001004100', '0000010041']);
  });

  test('an onError that throws, and the default one, write to standard error', async () => {
    const logged = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => logged.mockRestore());
    for (const onError of [undefined, () => Promise.reject('broken')]) {
      await using bus = await createBus({ connection: createMemoryConnection(), queues: { q: 1 }, onError });
      await bus.serve({ queue: 'q', handler: () => Promise.reject('thrown') });
      expect((await bus.sendRequest2({ queueId: 'q' })).response.statusCode).toBe(500);
    }
    expect(logged.mock.calls.map((call) => call[1])).toEqual(['thrown', 'broken']);
  });

  test.each(['verbose', 'DEBUG'])(
    '%s shows packets decoded and in hex, and is otherwise silent',
    async (how) => {
      const lines = [];
      const log = vi.spyOn(createDebug, 'log').mockImplementation((...args) => lines.push(format(...args)));
      onTestFinished(() => void (log.mockRestore(), createDebug.disable()));
      const run = async (options) => {
        const pair = await openPair(
          Array(2).fill(createMemoryConnection()),
          streaming(() => ['\x9b1']),
          options,
        );
        await outcome(pair.call());
      };
      await run({});
      expect(lines).toEqual([]);
      if (how === 'DEBUG') createDebug.enable('ibus:*');
      await run({ verbose: how === 'verbose', extended: false });
      const text = lines.join('\n');
      expect(text).toMatch(/ibus:requester.*request \{"Method":0/);
      expect(text).toMatch(/ibus:handler.*array section "rows" path \[\], element: "\\u009b1"/);
      expect(text).toContain('hex 22c29b3122726f7773040003');
    },
  );
});

describe('serve', () => {
  test.each([
    [
      10,
      3,
      [
        [0, 1, 2],
        [3, 4, 5],
        [6, 7, 8, 9],
      ],
    ],
    [2, 2, [[0], [1]]],
    [2, 3, [[0], [1], []]],
  ])('%i partitions in %i parts', async (count, parts, expected) => {
    const bus = await memoryBus({ queues: { q: count } });
    const services = await Promise.all(
      range(parts, 1).map((currentPart) => bus.serve({ queue: 'q', parts, currentPart, handler })),
    );
    expect(services.map(({ partitions }) => partitions)).toEqual(expected);
    expect((await bus.serve({ queue: 'q', parts: 0, currentPart: 0, handler })).partitions).toEqual(
      range(count),
    );
  });

  test.each([
    [{ queue: 'other' }, 'unknown queue "other"; this bus has q'],
    [{ handler: undefined }, 'handler'],
    [{ parts: 2, currentPart: 3 }, 'only 2 parts'],
    [{ concurrency: 0 }, 'concurrency'],
  ])('refuses %j', async (options, text) => {
    await expect((await memoryBus()).serve({ queue: 'q', handler, ...options })).rejects.toMatchObject(
      refusal(text),
    );
  });

  test('instances on one partition share its requests', async () => {
    const bus = await memoryBus();
    for (const name of ['a', 'b'])
      await bus.serve({ queue: 'q', handler: (_ctx, sender) => sender.sendJson(name) });
    const results = await Promise.all(range(4).map(() => bus.sendRequest2({ queueId: 'q' })));
    expect(results.map(({ response }) => response.json()).sort()).toEqual(['a', 'a', 'b', 'b']);
  });

  test('a request with an unsafe reply subject is reported, and not run', async () => {
    const [connection, ran] = [createMemoryConnection(), vi.fn((_ctx, sender) => sender.sendJson(1))];
    const { call, host } = await openPair([connection, connection], ran);
    const unsafe = ['a b', 'a\0', 'a.*', 'a.>', 'a..b', 'x'.repeat(513), '$a', '_IBUS.q.all'];
    for (const reply of [...unsafe, 'x'.repeat(512)]) connection.publish('q0', Buffer.from('{}'), { reply });
    await call();
    expect(ran).toHaveBeenCalledTimes(2);
    expect(host.errors.map(({ message }) => message)).toEqual(
      unsafe.map(() => expect.stringContaining('cannot be a reply subject')),
    );
  });

  test('a plain request that a handler never answers is not held for ever', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
    onTestFinished(() => void vi.useRealTimers());
    const connection = createMemoryConnection();
    const { call, host } = await openPair([connection, connection], handler, { extended: false });
    const result = call({}, Infinity);
    await connection.flush();
    vi.advanceTimersByTime(5 * 60_000);
    expect((await result).response.statusCode).toBe(500);
    expect(host.errors).toMatchObject([{ code: 'TIMEOUT' }]);
  });
});

test('instanceof holds across copies of the package, and still tells subclasses apart', async () => {
  const copy = await import('../../src/errors.js?copy');
  class NotFound extends StatusError {}
  expect(copy.BusError).not.toBe(BusError);
  expect(new copy.BusError('TIMEOUT', '') instanceof BusError).toBe(true);
  expect(new copy.StatusError(404, '') instanceof StatusError).toBe(true);
  expect(new StatusError(404, '') instanceof NotFound).toBe(false);
  expect(new NotFound(404, '') instanceof NotFound).toBe(true);
  expect(new Error() instanceof BusError).toBe(false);
});
