import { Readable } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { createMemoryConnection } from '../../../src/testing.js';
import { openBus, openClient, openPair, sharedServer } from '../../support/harness.js';
import { aborted, drain, event, outcome, range, streaming } from '../../support/streams.js';
import { intercepted, isRequest, losing } from '../../support/wire.js';

const server = sharedServer();
const memory = () => Array(2).fill(createMemoryConnection());
const ok = (_ctx, sender) => sender.sendJson('ok');
const status = (call) =>
  call.then(
    ({ response }) => response?.statusCode ?? 'stream',
    ({ code }) => code,
  );

/** Counts the requests that a connection publishes. `reached(n)` resolves with the nth. */
function counted(connection) {
  const events = [];
  const counter = { count: 0, reached: (count) => (events[count] ??= event()) };
  intercepted(
    connection,
    (subject, data) => void (isRequest(subject, data) && counter.reached(++counter.count).resolve()),
  );
  return counter;
}

test('a call waits for its service to start, by its own retry or that of the bus', async () => {
  const connection = createMemoryConnection();
  const sent = counted(connection);
  const bus = await openBus({ connection, retry: 'safe' });
  expect(await status(bus.sendRequest2({ queueId: 'q' }, { retry: false }))).toBe('NO_RESPONDERS');
  const calls = [undefined, 5000, { retry: 'idempotent' }].map((options) =>
    status(bus.sendRequest2({ queueId: 'q' }, options)),
  );
  await sent.reached(7);
  await bus.serve({ queue: 'q', handler: ok });
  expect(await Promise.all(calls)).toEqual([200, 200, 200]);
});

test('all attempts share one deadline, a budget bounds them, and the last failure is the outcome', async () => {
  const connection = createMemoryConnection();
  const sent = counted(connection);
  const bus = await openBus({ connection, retry: 'safe' });
  const outcomes = await Promise.all(range(300).map(() => status(bus.sendRequest2({ queueId: 'q' }, 1000))));
  expect(new Set(outcomes)).toEqual(new Set(['NO_RESPONDERS']));
  expect(sent.count).toBeGreaterThan(300);
  expect(sent.count).toBeLessThan(400);
});

test('an abort ends the wait between attempts, and a bad retry is refused', async () => {
  const connection = createMemoryConnection();
  const sent = counted(connection);
  const bus = await openBus({ connection });
  const abort = new AbortController();
  const call = status(bus.sendRequest2({ queueId: 'q' }, { retry: 'safe', signal: abort.signal }));
  await sent.reached(2);
  abort.abort();
  expect(await call).toBe('CANCELLED');
  for (const retry of [true, 3, 'always', null]) {
    expect(await status(bus.sendRequest2({ queueId: 'q' }, { retry }))).toBe('INVALID_ARGUMENT');
    await expect(openBus({ connection, retry })).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  }
});

describe.each([
  [false, [503, 503, 503, 503]],
  ['safe', [200, 503, 503, 503]],
  ['idempotent', [200, 200, 'stream', 503]],
])('with retry %s', (retry, [refused, cutOff, cutOffStream, own]) => {
  test('a full backlog', async () => {
    const [connection, gate] = [await openClient(server), event()];
    const sent = counted(connection);
    const { call } = await openPair(
      [connection, await openClient(server)],
      (ctx, sender) => gate.then(() => ok(ctx, sender)),
      { limits: { maxBacklog: 0 } },
    );
    const [first, second] = [status(call()), status(call({}, { retry }))];
    await Promise.race([second, sent.reached(3)]);
    gate.resolve();
    expect([await first, await second]).toEqual([200, refused]);
  });

  test.each([
    ['response', cutOff],
    ['stream', cutOffStream === 503 ? 'CLOSED' : 'whole'],
  ])('a stop that cuts off a handler before its %s', async (resource, expected) => {
    const running = event();
    const { call, service, host } = await openPair(memory(), (ctx, sender) => {
      if (resource === 'stream') sender.sendParallelResponse2();
      running.resolve();
      return aborted(ctx.signal);
    });
    const result = call({}, { retry });
    await running;
    await host.serve({ queue: 'q', handler: resource === 'stream' ? streaming(() => [1]) : ok });
    await service.stop({ graceMs: 0 });
    expect(
      resource === 'stream' ? ((await outcome(result)).error?.code ?? 'whole') : await status(result),
    ).toBe(expected);
  });

  test("a handler's own 503 stands, unless it says that it did nothing", async () => {
    let runs = 0;
    const { call } = await openPair(memory(), (ctx, sender, { resource }) => {
      if (resource === 'own') return sender.sendJson(++runs, 503);
      return ++runs === 2 ? sender.refuse('busy') : ok(ctx, sender);
    });
    expect([await status(call({ resource: 'own' }, { retry })), runs]).toEqual([own, 1]);
    expect(await status(call({}, { retry }))).toBe(refused);
  });
});

test('a stream that has delivered an element is never repeated', async () => {
  let runs = 0;
  const { call } = await openPair(memory(), (_ctx, sender) =>
    sender.stream(async (out) => {
      await out.objectSection('a', [], ++runs);
      await new Promise(setImmediate);
      sender.abort('going');
    }),
  );
  expect(await drain((await call({}, { retry: 'idempotent' })).sections)).toMatchObject({
    values: [1],
    error: { code: 'CLOSED' },
  });
  expect(runs).toBe(1);
});

test('an upload is repeated only while nothing of it has been read', async () => {
  const seen = [];
  const { call } = await openPair(memory(), async (_ctx, sender, { upload }) => {
    if (seen.push('run') === 1) return sender.refuse('busy');
    for await (const part of upload) seen.push(String(Buffer.from(part)));
    sender.abort('going');
  });
  expect(await status(call({ upload: Readable.from([Buffer.from('data')]) }, { retry: 'idempotent' }))).toBe(
    503,
  );
  expect(seen).toEqual(['run', 'run', 'data']);
});

// These take seconds of real silence, so they wait side by side.
test('a lost request or response is made up for long before the timeout, and a slow handler runs once', async () => {
  const isResponse = (_subject, data) => data.at(-1) === 0;
  async function run(queue, lose, work, options) {
    const connections = [await openClient(server), await openClient(server)];
    lose?.(connections);
    let runs = 0;
    const handler = async (_ctx, sender) => sender.sendJson([++runs, await work?.()][0]);
    const { call } = await openPair(connections, handler, {
      queues: { [queue]: 1 },
      serve: { queue, concurrency: 9 },
      ...options,
    });
    return call({ queueId: queue }, { timeout: 600_000, retry: options?.caller?.retry ?? 'idempotent' }).then(
      ({ response }) => response.json(),
      ({ code }) => code,
    );
  }
  const lostResponse = ([, host]) => losing(host, isResponse);
  const claimed = () => new Promise((resolve) => setImmediate(() => setImmediate(resolve)));
  const lost = Promise.all([
    run('a', ([caller]) => losing(caller, isRequest, 2)),
    run('b', lostResponse),
    run('c', lostResponse, claimed),
    run('d', lostResponse, claimed, { caller: { retry: 'safe' } }),
  ]);
  // A peer that takes no probes may be sent the request again, but its first answer still counts.
  const slow = Promise.all([
    run('e', undefined, () => lost),
    run('f', undefined, () => lost, { host: { extended: false } }),
  ]);
  expect([await lost, await slow]).toEqual([
    [1, 2, 2, 'DATA_LOSS'],
    [1, 1],
  ]);
});
