// Long silences, on a clock that the tests wind on.
import { EventEmitter, on } from 'node:events';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { createMemoryConnection } from '../../src/testing.js';
import { openBus, openPair } from '../support/harness.js';
import { aborted, counting, drain, event, range } from '../support/streams.js';
import { isControl, isRequest, losing } from '../support/wire.js';

beforeEach(() => void vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] }));
afterEach(() => void vi.useRealTimers());

async function pass(ms) {
  for (let left = ms; left > 0; left -= 100) {
    await vi.advanceTimersByTimeAsync(100);
    await new Promise(setImmediate);
  }
}

/** A connection that loses all that is published during `outage(ms)`. */
function unreliable() {
  const statuses = new EventEmitter();
  let down = false;
  const connection = losing(createMemoryConnection(), () => down, Infinity);
  connection.status = async function* () {
    for await (const [type] of on(statuses, 'status')) yield { type };
  };
  connection.outage = async (ms) => {
    down = true;
    statuses.emit('status', 'disconnect');
    await pass(ms);
    down = false;
    statuses.emit('status', 'reconnect');
  };
  return connection;
}

test.each([120_000, Infinity])(
  'calls with a timeout of %d outlast an outage of the server',
  async (timeout) => {
    const [connection, runs] = [unreliable(), []];
    const { call } = await openPair([connection, connection], async (_ctx, sender, { resource }) => {
      if (runs.push(resource) === 1) await new Promise((resolve) => setTimeout(resolve, 30_000));
      await sender.sendJson(resource).catch(() => {});
    });
    const statuses = ['running', 'waiting'].map((resource) =>
      call({ resource }, { timeout, retry: 'safe' }).then(
        ({ response }) => response.statusCode,
        ({ code }) => code,
      ),
    );
    await pass(2000);
    await connection.outage(50_000);
    await pass(1000);
    expect([await Promise.all(statuses), runs]).toEqual([
      [200, 200],
      ['running', 'waiting'],
    ]);
  },
);

test('a call without a timeout is retried, however long it had waited before it failed', async () => {
  const connection = createMemoryConnection();
  const { call, service, host } = await openPair([connection, connection], (ctx) => aborted(ctx.signal));
  const result = call({}, { timeout: Infinity, retry: 'idempotent' });
  await pass(31_000);
  await host.serve({ queue: 'q', handler: (_ctx, sender) => sender.sendJson('ok') });
  await Promise.all([service.stop({ graceMs: 0 }), pass(1000)]);
  expect((await result).response.statusCode).toBe(200);
});

test('a call without a timeout is not retried for ever', async () => {
  const bus = await openBus({ connection: createMemoryConnection(), retry: 'safe' });
  const error = bus.sendRequest2({ queueId: 'q' }, Infinity).catch((error) => error);
  await pass(31_000);
  expect((await error).code).toBe('NO_RESPONDERS');
});

test('an unconfirmed idempotent request is sent again after 2.5 s, and then after 5 s more', async () => {
  const connection = losing(createMemoryConnection(), isRequest, Infinity);
  const { call } = await openPair([connection, connection], () => {});
  const error = call({}, { retry: 'idempotent' }).catch((error) => error);
  const counts = [];
  for (const ms of [2400, 600, 4400, 600, 2100]) counts.push(await pass(ms).then(() => connection.lost));
  expect([counts, (await error).code]).toEqual([[1, 2, 2, 3, 3], 'TIMEOUT']);
});

test('by default, a call and a stop each wait for 10 s', async () => {
  const connection = createMemoryConnection();
  const { call, service } = await openPair([connection, connection], (ctx) => aborted(ctx.signal), {
    serve: { concurrency: 2 },
  });
  const endings = [];
  void call().catch(({ code }) => endings.push(code));
  void call({}, Infinity).then(({ response }) => endings.push(response.statusCode));
  await pass(1000);
  const stopped = service.stop();
  const seen = [];
  for (const ms of [8900, 200, 800, 200]) seen.push(await pass(ms).then(() => [...endings]));
  expect(seen).toEqual([[], ['TIMEOUT'], ['TIMEOUT'], ['TIMEOUT', 503]]);
  await stopped;
});

test.each([
  ['the word that the answer has arrived is lost', 1, () => {}],
  ['the handler leaves it before the first read', 0, (upload) => upload[Symbol.asyncIterator]().return()],
])('an upload is let go of after the answer though %s', async (_name, lost, touch) => {
  const connection = losing(createMemoryConnection(), isControl('done'), lost);
  const { call, caller } = await openPair([connection, connection], async (_ctx, sender, { upload }) => {
    await touch(upload);
    await sender.sendJson('no', 403);
  });
  let finalised = false;
  const upload = {
    [Symbol.iterator]: () => upload,
    next: () => ({ value: Buffer.alloc(100_000) }),
    return: () => ({ done: true }),
  };
  expect((await call({ upload }, Infinity)).response.statusCode).toBe(403);
  void caller.close({ graceMs: Infinity }).then(() => (finalised = true));
  await pass(10_000);
  expect([finalised, caller.errors]).toEqual([true, []]);
});

test('a paused reader gets the rows and the error of a handler that failed during an upload', async () => {
  const connection = createMemoryConnection();
  const stopped = event();
  const upload = (function* () {
    try {
      yield* counting(() => Buffer.alloc(1000));
    } finally {
      stopped.resolve();
    }
  })();
  const { call } = await openPair(
    [connection, connection],
    async (_ctx, sender, request) => {
      await request.upload[Symbol.asyncIterator]().next();
      const out = sender.sendParallelResponse2();
      out.startArraySection('rows', []);
      for (const row of range(200)) void out.sendElement('', row);
      await new Promise((resolve) => setTimeout(resolve, 100));
      throw new Error('broken');
    },
    { limits: { windowBytes: 4096 } },
  );
  const { sections } = await call({ upload }, Infinity);
  await pass(8000);
  await stopped;
  expect(await drain(sections)).toMatchObject({ values: range(200), error: { code: 'REMOTE' } });
});

test('a probe that a draining connection refuses an inbox throws nowhere', async () => {
  const [connection, reply] = [createMemoryConnection(), event()];
  connection.subscribe('q0', { callback: (_error, message) => reply.resolve(message.reply) });
  const bus = await openBus({ connection });
  const error = bus.sendRequest2({ queueId: 'q' }, Infinity).catch((error) => error);
  // A flood for a call that has ended retires the inbox.
  const stray = `${await reply}0`;
  for (let left = 1100; left > 0; left--) connection.publish(stray, Uint8Array.of(5));
  const subscribe = vi.spyOn(connection, 'subscribe').mockImplementation(() => {
    throw new Error('CONNECTION_DRAINING');
  });
  await pass(2000);
  expect([subscribe.mock.calls.length > 0, bus.errors]).toEqual([true, []]);
  await connection.close();
  expect((await error).code).toBe('CLOSED');
});
