// What one request must not do to another: lend it its context, or take its time or its memory.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { createMemoryConnection } from '../../../src/testing.js';
import { startProgram } from '../../support/faults.js';
import { openPair, ownServer, sharedServer } from '../../support/harness.js';
import { aborted, drain, event, outcome, range } from '../../support/streams.js';

const server = sharedServer();
const memory = () => Array(2).fill(createMemoryConnection());
const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

test.each([
  ['memory', memory],
  ['a server', () => server],
])('over %s, every handler starts in a context of its own, and is aborted in it', async (_name, where) => {
  const user = new AsyncLocalStorage();
  const [started, abortedAs] = [event(), event()];
  const handler = async (ctx, sender, request) => {
    const inherited = user.getStore();
    user.enterWith(request.resource);
    if (request.resource === 'waits') {
      ctx.signal.addEventListener('abort', () => abortedAs.resolve(user.getStore()));
      return started.resolve();
    }
    await nextTurn();
    await sender.sendJson([inherited, user.getStore()]);
  };
  const { call } = await user.run('first visitor', () => openPair(where(), handler));
  const requests = [
    { resource: 'ann' },
    { resource: 'bob' },
    { resource: 'cy', wsid: 1, body: new Uint8Array(2 << 20) },
  ];
  const results = await user.run('caller', () => Promise.all(requests.map((request) => call(request))));
  expect(results.map(({ response }) => response.json())).toEqual(
    requests.map(({ resource }) => [null, resource]),
  );
  const abort = new AbortController();
  outcome(call({ resource: 'waits' }, { signal: abort.signal }));
  await started;
  abort.abort();
  expect(await abortedAs).toBe('waits');
  user.disable();
});

test('a spread of the context, the sender, the result and the response keeps their members', async () => {
  const { call } = await openPair(memory(), (ctx, sender) => {
    const [{ signal, deadline, partition }, { sendJson }] = [{ ...ctx }, { ...sender }];
    return sendJson([signal === ctx.signal, typeof deadline, partition]);
  });
  const { response, headers } = { ...(await call({ wsid: 1 })) };
  expect([{ ...response }.json(), headers instanceof Headers]).toEqual([[true, 'number', 1], true]);
});

test.each([
  ['answer at once', (sender) => void sender.sendJson(1)],
  ['wait their turn', async (sender) => sender.sendJson(await 1)],
])('a burst of busy handlers that %s lets timers run', async (_name, answer) => {
  let [sinceTimer, most] = [0, 0];
  const timer = setInterval(() => (sinceTimer = 0), 1);
  const { call } = await openPair(memory(), (_ctx, sender) => {
    block(5);
    most = Math.max(most, ++sinceTimer);
    return answer(sender);
  });
  const results = await Promise.all(range(120).map(() => call({}, 25_000)));
  clearInterval(timer);
  expect(new Set(results.map(({ response }) => response.statusCode))).toEqual(new Set([200]));
  expect(most).toBeLessThan(40);
});

test('an answer that came while the caller was busy is in time', async () => {
  const own = await ownServer();
  await startProgram('peer', ['handler', own.url]).message();
  const { caller } = await openPair(own, () => {}, { queues: { q: 4, other: 1 }, serve: { queue: 'other' } });
  const call = () => caller.sendRequest2({ queueId: 'q' }, { timeout: Infinity, idleTimeout: 1000 });
  await caller.sendRequest2({ queueId: 'q' });
  const result = call();
  await nextTurn();
  block(1500);
  expect(await result).toHaveProperty('sections');
});

test.each(['at once', 'later'])(
  'streams that open %s are capped by maxStreams, until one ends',
  async (when) => {
    const outs = [];
    const handler = async (_ctx, sender) => {
      if (when === 'later') await nextTurn();
      const out = sender.sendParallelResponse2();
      await out.objectSection('a', [], 1);
      outs.push(out);
    };
    const { call, host } = await openPair(memory(), handler, {
      limits: { maxStreams: 2 },
      serve: { concurrency: 9 },
    });
    const results = await Promise.all(range(4).map(() => call()));
    expect(results.map(({ response }) => response?.statusCode)).toEqual([undefined, undefined, 503, 503]);
    expect(results[2].response.text()).toContain('maxStreams (2)');
    outs[0].close();
    await drain(results[0].sections);
    expect([(await call()).response, host.errors]).toEqual([undefined, []]);
  },
);

test.each(['small', 'objects', 'headers'])(
  'a backlog of %s requests holds under three times its limit',
  async (shape) => {
    const limit = 8 << 20;
    const execArgv = ['--expose-gc', '--max-old-space-size=96'];
    const held = await startProgram('backlog', [(await ownServer()).url, shape, limit], {
      execArgv,
    }).message();
    expect(held).toBeGreaterThan(limit / 4);
    expect(held).toBeLessThan(3 * limit);
  },
);

test.each([
  ['returns', () => {}, undefined],
  ['throws', () => JSON.parse('{'), 'internal error'],
])('sender.stream closes the stream when its function %s', async (_name, last, message) => {
  const { call } = await openPair(memory(), (_ctx, sender) => {
    void sender.stream(async (out) => last(await out.sendArraySection('rows', [], [1, 2])));
  });
  const { values, error } = await outcome(call());
  expect([values, error?.message]).toEqual([[1, 2], message]);
});

test('sender.abort does not wait for a paused reader', async () => {
  const [asked, reason] = [event(), event()];
  const { call, host } = await openPair(
    memory(),
    (ctx, sender) => {
      asked.resolve(sender);
      reason.resolve(aborted(ctx.signal));
      return sender.stream((out) => out.sendArraySection('rows', [], range(1000)));
    },
    { limits: { windowBytes: 1024 } },
  );
  const { sections } = await call();
  (await asked).abort('moving');
  await host.close({ graceMs: Infinity });
  expect([await reason, (await drain(sections)).error]).toMatchObject(
    Array(2).fill({ code: 'CLOSED', message: 'moving' }),
  );
});
