// What the owner of a call does, with scripted failures on a fake clock, over both transports.
import { describe, expect, test, vi } from 'vitest';
import { stream, typed, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { aborted, event, range } from '../support/streams.js';
import { isRequest } from '../support/wire.js';
import { delay, openScripted, pass, timed, useFakeClock } from './fake-clock.js';
import { read } from './support.js';

useFakeClock();

const methods = {
  get: unary({ idempotent: true }),
  place: unary(),
  rows: stream(),
  list: stream({ item: typed(), cursor: (id) => id }),
};
const unused = { get() {}, place() {}, rows: () => [], list: () => [] };
const unavailable = () => new StatusError(503, 'the database is away');

/** A feed of 1, 2, 3 and so on, which sends what `log.latest` allows. `log.open` counts its handlers. */
function feedOf(log) {
  return async function* list(_input, { cursor = 0, signal }) {
    log.open++;
    try {
      for (let id = cursor; !signal.aborted; await delay(100)) while (id < log.latest) yield ++id;
    } finally {
      log.open--;
    }
  };
}

function follow(stream) {
  const seen = { items: [], error: undefined };
  const subscription = stream.subscribe({
    next: (item) => seen.items.push(item),
    error: (error) => (seen.error = error),
  });
  return Object.assign(seen, { stop: () => subscription.unsubscribe() });
}

describe.each(['the bus', 'HTTP'])('over %s', (over) => {
  describe('a call that nobody serves', () => {
    test('waits for its service, and tells onRetry of each attempt', async () => {
      const [ofClient, ofCall] = [vi.fn(), vi.fn()];
      const { client, serve } = await openScripted(over, methods, { onRetry: ofClient });
      const call = client.place(undefined, { onRetry: ofCall });
      await pass(3000);
      await serve({ ...unused, place: () => 'placed' });
      expect(await timed(call)).toMatchObject({ value: 'placed' });
      expect(ofClient.mock.calls.length).toBeGreaterThan(5);
      expect(
        ofClient.mock.calls.map(([{ method, attempt, error }]) => [method, attempt, error.code]),
      ).toEqual(range(ofClient.mock.calls.length, 1).map((attempt) => ['place', attempt, 'NO_RESPONDERS']));
      expect(ofCall.mock.calls).toEqual(ofClient.mock.calls);
    });

    test.each([
      ['place', {}, 10_000],
      ['place', { timeout: 45_000 }, 45_000],
      ['place', { retry: false }, 0],
      ['rows', {}, 30_000],
      ['list', {}, 30_000],
      ['list', { resumeFor: 70_000 }, 70_000],
      ['list', { timeout: 5000 }, 5000],
    ])('%s with %j gives up after %i ms', async (name, options, expectedMs) => {
      const { client } = await openScripted(over, methods);
      const call = client[name](undefined, options);
      const { error, ms } = await timed(name === 'place' ? call : call.forEach(() => {}));
      expect(error).toMatchObject({ code: 'NO_RESPONDERS', queue: 'q', resource: name });
      expect(Math.abs(ms - expectedMs)).toBeLessThanOrEqual(700);
    });

    test('shares a budget with the calls beside it', async () => {
      const { client, network } = await openScripted(over, methods);
      let requests = 0;
      network.loses = (subject, data) => void (requests += isRequest(subject, data));
      await timed(Promise.allSettled(range(200).map(() => client.place())));
      expect(requests).toBeGreaterThan(250);
      expect(requests).toBeLessThanOrEqual(200 + 50 + 5 * 10);
    });
  });

  describe('a call whose service dies', () => {
    async function killedMidway(name) {
      const rig = await openScripted(over, methods);
      const first = await rig.serve({ ...unused, [name]: (_input, ctx) => aborted(ctx.signal) });
      const call = rig.client[name](undefined, 60_000);
      call.catch(() => {});
      await pass(300);
      const second = vi.fn(() => 'second');
      await rig.serve({ ...unused, [name]: second });
      first.link.cut();
      return { ...(await timed(call)), second };
    }

    test('goes on elsewhere at once if it is idempotent', async () => {
      const { value, ms } = await killedMidway('get');
      expect(value).toBe('second');
      expect(ms).toBeLessThan(500);
    });

    test('otherwise waits 5 s for it, and is never run again', async () => {
      const { error, ms, second } = await killedMidway('place');
      expect(error).toMatchObject({ code: 'PEER_LOST' });
      expect(ms).toBeGreaterThan(4000);
      expect(second).not.toHaveBeenCalled();
    });
  });

  describe('a resumable stream', () => {
    test.each([
      ['has had items', 2],
      ['has had none', 0],
    ])('that %s moves within half a second, and its old handler stops on its return', async (_, latest) => {
      const { client, serve } = await openScripted(over, methods);
      const [oldLog, newLog] = [
        { latest, open: 0 },
        { latest: 4, open: 0 },
      ];
      const old = await serve({ ...unused, list: feedOf(oldLog) });
      const feed = follow(client.list());
      await pass(2000);
      await serve({ ...unused, list: feedOf(newLog) });
      old.link.cut();
      await pass(500);
      expect([feed.items, oldLog.open]).toEqual([[1, 2, 3, 4], 1]);
      old.link.mend();
      await pass(500);
      expect([oldLog.open, newLog.open]).toEqual([0, 1]);
      feed.stop();
    });

    test.each([
      ['has had items', 2, 5000, 6000],
      ['has had none', 0, 15_000, 17_000],
    ])('that %s takes a frozen service for dead in time', async (_, latest, leastMs, mostMs) => {
      const gaveUp = event();
      const { client, serve } = await openScripted(over, methods, { onRetry: gaveUp.resolve });
      const { link } = await serve({ ...unused, list: feedOf({ latest }) });
      const feed = follow(client.list());
      await pass(2100);
      // It keeps its subscriptions, so the server does not report it gone.
      link.publish = () => {};
      const { value, ms } = await timed(gaveUp);
      expect(value.error).toMatchObject({ code: 'PEER_LOST' });
      expect(ms).toSatisfy((waited) => waited >= leastMs && waited <= mostMs);
      feed.stop();
    });

    test.each([
      [29_000, undefined],
      [31_000, 'UNAVAILABLE'],
    ])('meets a database that is away for %i ms', async (outageMs, code) => {
      const { client, serve } = await openScripted(over, methods);
      const backAt = performance.now() + outageMs;
      await serve({
        ...unused,
        *list(_input, { cursor = 0 }) {
          yield* [1, 2].slice(cursor);
          if (performance.now() < backAt) throw unavailable();
          yield 3;
        },
      });
      const { value } = await timed(read(client.list()));
      expect([value.items, value.error?.code]).toEqual([code ? [1, 2] : [1, 2, 3], code]);
    });

    test('makes a last attempt when resumeFor has run out', async () => {
      const { client, serve } = await openScripted(over, methods, { resumeFor: 8000 });
      const startedAt = performance.now();
      const times = [];
      await serve({
        ...unused,
        list: () => (times.push(performance.now() - startedAt), Promise.reject(unavailable())),
      });
      await timed(read(client.list()));
      expect(times.at(-1)).toBeGreaterThanOrEqual(8000);
    });

    test.each([
      ['our own wire', {}],
      ['a plain wire', { extended: false }],
    ])('lives through any number of deploys without an item, on %s', async (_, busOptions) => {
      const { client, serve } = await openScripted(over, methods, { resumeFor: 3000 });
      const log = { latest: 0, open: 0 };
      const start = () => serve({ ...unused, list: feedOf(log) }, {}, busOptions);
      let instance = await start();
      const feeds = range(60).map(() => follow(client.list()));
      for (const waitMs of [200, 5000, 200, 200, 5000, 2000, 2000]) {
        await pass(waitMs);
        const old = instance;
        instance = await start();
        await timed(old.service.stop());
        if (waitMs === 2000) log.latest++;
      }
      await pass(1000);
      expect(feeds.map(({ items, error }) => [items, error])).toEqual(Array(60).fill([[1, 2], undefined]));
      for (const feed of feeds) feed.stop();
    });

    test('goes on after its idleTimeout if a plain service has died, and fails if ours is only quiet', async () => {
      for (const extended of [false, true]) {
        const { client, serve } = await openScripted(over, methods);
        const old = await serve({ ...unused, list: feedOf({ latest: 1 }) }, {}, { extended });
        const reading = read(client.list(undefined, { idleTimeout: 2000 }));
        await pass(500);
        await serve({ ...unused, list: (_input, ctx) => [ctx.cursor + 1] }, {}, { extended });
        if (!extended) old.link.cut();
        const { items, error } = (await timed(reading)).value;
        expect([items, error?.code]).toEqual(extended ? [[1], 'TIMEOUT'] : [[1, 2], undefined]);
      }
    });

    async function withExpiringToken(clientOptions) {
      const token = { now: 'first' };
      const { client, serve } = await openScripted(over, methods, clientOptions(token));
      const log = { latest: 2, open: 0 };
      const state = ({ headers }) => {
        if (headers.get('authorization') !== token.now) throw new StatusError(401, 'the token has expired');
      };
      const old = await serve({ ...unused, list: feedOf(log) }, { state });
      const feed = follow(client.list());
      await pass(2000);
      token.now = 'second';
      await serve({ ...unused, list: feedOf(log) }, { state });
      await timed(old.service.stop());
      log.latest = 4;
      await pass(1000);
      feed.stop();
      return [feed.items, feed.error];
    }

    test('asks a headers function for each attempt', async () => {
      const options = (token) => ({ headers: async () => ({ authorization: await delay(50, token.now) }) });
      expect(await withExpiringToken(options)).toEqual([[1, 2, 3, 4], undefined]);
    });

    test('goes on from its place when middleware calls next again', async () => {
      const logIn = (token) => async (ctx, next) => {
        const attempt = () => (ctx.headers.set('authorization', token.now), next());
        await attempt().catch(attempt);
      };
      expect(await withExpiringToken((token) => ({ use: [logIn(token)] }))).toEqual([
        [1, 2, 3, 4],
        undefined,
      ]);
    });
  });

  describe('a stream whose request is lost', () => {
    test.each([
      [{}, 30_000],
      [{ timeout: 50_000 }, 50_000],
      [{ idleTimeout: 40_000 }, 40_000],
    ])('with %j fails after %i ms', async (options, expectedMs) => {
      const { client, serve, network } = await openScripted(over, methods);
      await serve(unused);
      network.loses = isRequest;
      const { value, ms } = await timed(read(client.rows(undefined, options)));
      expect(value.error).toMatchObject({ code: 'TIMEOUT' });
      expect(Math.abs(ms - expectedMs)).toBeLessThanOrEqual(700);
    });

    test.each([
      ['is ours', {}, {}],
      ['confirms nothing, and the timeout is Infinity', { extended: false }, { timeout: Infinity }],
    ])('is told from one whose slow service %s', async (_, busOptions, options) => {
      const { client, serve } = await openScripted(over, methods);
      await serve({ ...unused, rows: () => delay(100_000, [1]) }, {}, busOptions);
      expect((await timed(read(client.rows(undefined, options)))).value).toEqual({ items: [1] });
    });
  });

  describe('headers', () => {
    test("are the client's, then the call's, then the middleware's", async () => {
      const { client, serve } = await openScripted(over, methods, {
        headers: () => ({ a: 'client', b: 'client', c: 'client' }),
        use: [(ctx, next) => (ctx.headers.set('c', 'middleware'), ctx.headers.delete('d'), next())],
      });
      await serve({ ...unused, get: (_input, { headers }) => [...'abcd'].map((name) => headers.get(name)) });
      const { value } = await timed(client.get(undefined, { headers: { b: 'call', d: 'call' } }));
      expect(value).toEqual(['client', 'call', 'middleware', null]);
    });

    test('that fail, or never come, fail the call', async () => {
      const { client } = await openScripted(over, methods);
      const refused = new Error('no login');
      const call = (headers) => timed(client.get(undefined, { headers }));
      expect((await call(() => Promise.reject(refused))).error).toBe(refused);
      expect((await call(() => new Promise(() => {}))).error).toMatchObject({ code: 'TIMEOUT' });
      const { value, ms } = await timed(
        read(client.list(undefined, { headers: () => new Promise(() => {}), resumeFor: 2000 })),
      );
      expect([value.error.code, ms < 2200]).toEqual(['TIMEOUT', true]);
      expect((await call(() => ({ 'no name': 'x' }))).error).toMatchObject({ code: 'INVALID_ARGUMENT' });
    });
  });

  test("the time of a client's middleware does not count towards the timeout", async () => {
    const use = [(_ctx, next) => delay(5000).then(next)];
    const { client, serve } = await openScripted(over, methods, { use, timeout: 2000 });
    await serve({ ...unused, place: (ms) => delay(ms, 'placed') });
    expect((await timed(client.place(1500))).value).toBe('placed');
    expect((await timed(client.place(2500))).error).toMatchObject({ code: 'TIMEOUT' });
  });

  test("an ordered stream holds its key's line until it ends", async () => {
    const ordered = { rows: stream({ ordered: true }), post: unary({ ordered: true }) };
    const { client, serve } = await openScripted(over, ordered);
    const log = [];
    await serve({
      async *rows() {
        yield 1;
        log.push(await delay(3000, 'rows ends'));
      },
      post: () => void log.push('post'),
    });
    await timed(Promise.all([read(client.rows()), client.post()]));
    expect(log).toEqual(['rows ends', 'post']);
  });

  test('an onRetry that rejects cancels its call', async () => {
    const { client } = await openScripted(over, methods);
    const cause = new Error('a bug');
    const { error } = await timed(client.get(undefined, { onRetry: () => Promise.reject(cause) }));
    expect(error).toMatchObject({ code: 'CANCELLED', cause });
  });

  test('a signal ends a call whose middleware hangs, and frees its key', async () => {
    const use = [(ctx, next) => (ctx.input ? new Promise(() => {}) : next())];
    const { client, serve } = await openScripted(over, { post: unary({ ordered: true }) }, { use });
    await serve({ post: () => 'posted' });
    const controller = new AbortController();
    const calls = Promise.allSettled([client.post('hang', { signal: controller.signal }), client.post()]);
    controller.abort();
    expect((await timed(calls)).value).toMatchObject([
      { reason: { code: 'CANCELLED' } },
      { value: 'posted' },
    ]);
  });

  describe('a call with a parent', () => {
    async function nested(options) {
      const { client, serve } = await openScripted(over, methods);
      const inner = { signal: undefined, deadline: undefined, token: undefined };
      const { host } = await serve({
        ...unused,
        place: (_input, ctx) => client.rows(undefined, { parent: ctx }).forEach(() => {}),
        async rows(_input, { signal, deadline, headers }) {
          Object.assign(inner, { signal, deadline, token: headers.get('token') });
          throw await aborted(signal);
        },
      });
      const startedAt = Date.now();
      const { error } = await timed(client.place(undefined, { headers: { token: 'x' }, ...options }));
      await pass(100);
      return { error, inner, host, leftMs: inner.deadline - startedAt };
    }

    test('ends by its deadline, and gets none of its headers', async () => {
      const { inner, leftMs } = await nested({ timeout: 4000 });
      expect([inner.signal.aborted, inner.token]).toEqual([true, null]);
      expect(leftMs).toBeGreaterThan(3000);
      expect(leftMs).toBeLessThanOrEqual(4010);
    });

    test('ends when that is cancelled, which is nothing to report', async () => {
      const controller = new AbortController();
      setTimeout(() => controller.abort(), 1000);
      const { error, inner, host } = await nested({ signal: controller.signal });
      expect([error.code, inner.signal.aborted, host.errors]).toEqual(['CANCELLED', true, []]);
    });
  });
});

test('with uploads: false, a client tries an upload until its timeout, and a large input for 2 s', async () => {
  const { client, serve } = await openScripted('the bus', { store: unary({ upload: true }), post: unary() });
  await serve({ store() {}, post() {} }, { uploads: false });
  const upload = await timed(client.store(undefined, { upload: Buffer.alloc(1) }));
  const large = await timed(client.post('x'.repeat(1_000_000)));
  expect([upload.error.code, large.error.code]).toEqual(['NO_RESPONDERS', 'TOO_LARGE']);
  expect(Math.abs(upload.ms - 10_000)).toBeLessThanOrEqual(700);
  expect(Math.abs(large.ms - 2000)).toBeLessThanOrEqual(700);
});

describe('a closing bus', () => {
  test('finishes the calls that wait in line, in middleware or for a retry', async () => {
    const ordered = { post: unary({ ordered: true }), late: unary() };
    const use = [async (ctx, next) => (ctx.method === 'late' && (await delay(2000)), next())];
    const { client, caller, serve } = await openScripted('the bus', ordered, { use });
    const calls = Promise.all([...range(5).map((entry) => client.post(entry)), client.late(5)]);
    const closed = caller.close();
    await pass(500);
    await serve({ post: (entry) => delay(100, entry), late: (entry) => entry });
    expect((await timed(calls)).value).toEqual(range(6));
    expect((await timed(closed)).ms).toBeLessThan(100);
    await expect(client.post(6)).rejects.toMatchObject({ code: 'CLOSED' });
  });

  test('does not wait for a stream to resume', async () => {
    const { client, caller, serve } = await openScripted('the bus', methods);
    const { service } = await serve({ ...unused, list: feedOf({ latest: 1 }) });
    const feed = follow(client.list());
    await pass(2000);
    const { ms } = await timed(Promise.all([caller.close(), service.stop()]));
    expect([ms < 1000, feed.error.code]).toEqual([true, 'CLOSED']);
  });
});

test('an idempotent call is not sent again to a service that is only slow to answer', async () => {
  // The second is like ibus-nats 1.0: it listens for cancels, and ignores probes.
  for (const hearsControl of [false, true]) {
    const { client, serve, network } = await openScripted('the bus', methods);
    if (hearsControl) network.link().subscribe('_IBUS.q.all', { callback() {} });
    const get = vi.fn(() => delay(30, 7));
    await serve({ ...unused, get }, { concurrency: 1 }, { extended: false });
    const worker = async () => [await client.get(), await client.get(), await client.get()];
    const { value } = await timed(Promise.all(range(200).map(worker)));
    expect([value.flat(), get.mock.calls.length]).toEqual([Array(600).fill(7), 600]);
  }
});
