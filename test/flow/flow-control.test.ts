import { setImmediate as nextTurn } from 'node:timers/promises';
import { concatMap, finalize, from, lastValueFrom, take as takeValues } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { openProxy, tampered } from '../support/faults.js';
import { MODES, openBus, openClient, openPair, ownServer, sharedServer } from '../support/harness.js';
import {
  aborted,
  counting,
  drain,
  event,
  firstElements,
  outcome,
  range,
  streaming,
  take,
} from '../support/streams.js';

const server = sharedServer();
const row = (index) => String(index).padEnd(98);

/** Resolves once round trips stop moving `count()`: the handler is then waiting for the reader. */
async function atRest(call, count) {
  for (let last = -1, still = 0; still < 5; last = count(), await call({ wsid: 1, resource: 'ping' })) {
    still = count() === last ? still + 1 : 0;
  }
  return count();
}

const orPing = (handler) => (ctx, sender, request) =>
  request.resource === 'ping' ? sender.sendJson('pong') : handler(ctx, sender, request);

describe('credit', () => {
  test.each([
    ['the default window', {}, 1 << 20],
    ["the caller's smaller window", { caller: { limits: { windowBytes: 20_000 } } }, 20_000],
    ["the handler's smaller window", { host: { limits: { windowBytes: 20_000 } } }, 20_000],
    [
      'a window and 256 packets on the leading wire',
      { ...MODES.leading, limits: { windowBytes: 20_000 } },
      40_100,
    ],
  ])('an endless producer stays within %s of a paused reader', async (_name, options, bytes) => {
    let produced = 0;
    const { call } = await openPair(
      server,
      orPing(streaming(() => counting(() => row(produced++)))),
      options,
    );
    const elements = await firstElements((await call()).sections);
    expect(await take(elements, 10)).toEqual(range(10).map(row));
    const ahead = (await atRest(call, () => produced)) - 10;
    expect(ahead * 100).toBeLessThanOrEqual(bytes);
    expect(ahead * 100).toBeGreaterThan(bytes / 4);
    expect(await take(elements, ahead * 3)).toEqual(range(ahead * 3, 10).map(row));
  });

  test.each([
    ['empty elements', (out) => out.sendElement('', new Uint8Array(0)), 20_000 / 64 + 1],
    ['object sections', (out) => out.objectSection('o', [], 1), 20_000 / 64 + 1],
    ['elements larger than the window', (out) => out.sendElement('', new Uint8Array(100_000)), 2],
  ])('a result that is not read holds up %s', async (_name, send, most) => {
    let produced = 0;
    const handler = async (_ctx, sender) => {
      const out = sender.sendParallelResponse2();
      for (out.startArraySection('rows'); ; produced++) await send(out);
    };
    const { call } = await openPair(server, orPing(handler), { limits: { windowBytes: 20_000 } });
    await call();
    expect(await atRest(call, () => produced)).toBeLessThanOrEqual(most);
  });

  test('a loop that is busy before it reads a section holds the handler, and loses nothing', async () => {
    let produced = 0;
    const source = () => range(2000).map(row).values();
    const counted = function* () {
      for (const value of source()) yield (produced++, value);
    };
    const { call } = await openPair(server, orPing(streaming(counted)), {
      limits: { maxBufferedBytes: 20_000 },
    });
    for await (const section of (await call()).sections) {
      expect(await atRest(call, () => produced)).toBeLessThan(200);
      expect(await drain([section])).toEqual({ values: [...source()] });
    }
    expect(produced).toBe(2000);
  });

  test('two long sections can be read side by side', async () => {
    const handler = async (_ctx, sender) => {
      const out = sender.sendParallelResponse2();
      for (const type of ['a', 'b']) await out.sendArraySection(type, [], range(1000));
      out.close();
    };
    const { call } = await openPair(server, handler, { limits: { windowBytes: 4096 } });
    const sections = (await call()).sections[Symbol.asyncIterator]();
    const both = [(await sections.next()).value, (await sections.next()).value].map((each) =>
      each.elements[Symbol.asyncIterator](),
    );
    for (const index of range(1000))
      for (const elements of both) expect(await take(elements, 1)).toEqual([index]);
  });

  test.each([undefined, 'internal error'])(
    'a mixed source that ends with %s while the window is full',
    async (message) => {
      const ended = event();
      const source = async function* () {
        for (const value of range(60, 1)) {
          if (value % 3 === 1) await null;
          if (value % 20 === 0) await nextTurn();
          yield value;
        }
        yield 'x'.repeat(10_000);
        if (message) throw new Error('boom');
      };
      const handler = (_ctx, sender) => {
        const out = sender.sendParallelResponse2();
        out.sendArraySection('rows', [], from(source()).pipe(finalize(ended.resolve)));
        out.close();
      };
      const { call } = await openPair(server, handler, { limits: { windowBytes: 512 } });
      const { sections } = await call();
      await ended;
      const { values, error } = await drain(sections);
      expect(values).toEqual([...range(60, 1), 'x'.repeat(10_000)]);
      expect(error?.message).toBe(message);
    },
  );

  test('a paused reader is not idle, and a result that is never read is freed at its timeout', async () => {
    const freed = event();
    const source = (ctx, { resource }) => {
      if (resource === 'unread') freed.resolve(aborted(ctx.signal));
      return range(1000);
    };
    const { call } = await openPair(server, streaming(source), { limits: { windowBytes: 4096 } });
    const { sections } = await call({}, { timeout: Infinity, idleTimeout: 500 });
    await call({ resource: 'unread' }, 1200);
    await freed;
    expect(await drain(sections)).toEqual({ values: range(1000) });
  });

  test('the time that a reader holds the handler is not idle time, also when a heartbeat ends it', async () => {
    const { call: unanswered } = await openPair(await ownServer(), () => {});
    const handler = async (_ctx, sender) => {
      const out = sender.sendParallelResponse2();
      await out.sendArraySection('rows', [], range(26).map(row));
      await outcome(unanswered({}, 600));
      out.close();
    };
    const { call } = await openPair(server, handler, { limits: { windowBytes: 4200 } });
    const elements = await firstElements((await call({}, { timeout: Infinity, idleTimeout: 1400 })).sections);
    // Too little for a credit of its own, but enough to open the window.
    await take(elements, 3);
    expect((await outcome(unanswered({}, 1800))).error.code).toBe('TIMEOUT');
    expect(await drain([{ elements }])).toEqual({ values: range(23, 3).map(row) });
  });
});

describe('batching', () => {
  test('rows share frames, a lone element leaves without waiting for more, and a response is one packet', async () => {
    const sent = [];
    const connection = tampered(
      await openClient(server),
      (subject, data) => void (subject.startsWith('_INBOX.') && sent.push(data.length)),
    );
    const read = event();
    const source = async function* () {
      yield 'alone';
      await read;
      yield* range(1000);
    };
    const { call } = await openPair([await openClient(server), connection], orPing(streaming(source)));
    await call({ resource: 'ping' });
    expect(sent.splice(0)).toEqual(['application/json"pong"'.length + 4]);
    const elements = await firstElements((await call()).sections);
    expect(await take(elements, 1)).toEqual(['alone']);
    read.resolve();
    expect(await drain([{ elements }])).toEqual({ values: range(1000) });
    expect(sent.length).toBeLessThan(40);
  });
});

describe('a server with a small max_pending', () => {
  const config = 'max_pending: 2MB';
  const chunk = new Uint8Array(50_000);
  const size = (element) => element.data.length;

  test('carries a huge stream and single calls on one connection', async () => {
    const { call, caller } = await openPair(
      await ownServer({ config }),
      orPing(streaming(() => Array(2000).fill(chunk))),
    );
    const states = [];
    caller.status.subscribe((state) => states.push(state));
    const stream = outcome(call({}, 25_000), size);
    for (let count = 0; count < 100; count++)
      expect((await call({ resource: 'ping' })).response.json()).toBe('pong');
    expect(await stream).toEqual({ values: Array(2000).fill(50_000) });
    expect(states).toEqual(['connected']);
  });

  test('fails a plain stream whose caller it cuts off', async () => {
    const small = await ownServer({ config: `${config}\nwrite_deadline: "200ms"` });
    const proxy = await openProxy(small);
    const sent = event();
    const source = function* () {
      yield* Array(2000).fill(chunk);
      sent.resolve();
    };
    const { call } = await openPair(small, streaming(source), {
      extended: false,
      caller: { servers: proxy.url },
    });
    const result = drain((await call({}, 25_000)).sections, size);
    proxy.stall();
    await sent;
    proxy.resume();
    expect((await result).error).toMatchObject({ code: 'DATA_LOSS' });
  });
});

describe('cancellation, with two instances on the partition', () => {
  async function twoInstances(source) {
    const started = event();
    const finalised = [];
    const handler = (ctx, sender, request) => {
      started.resolve(ctx.signal);
      const guarded = async function* () {
        try {
          yield* source(ctx);
        } finally {
          finalised.push(request.resource);
        }
      };
      return request.resource === 'unopened' ? aborted(ctx.signal) : streaming(guarded)(ctx, sender);
    };
    const pair = await openPair(server, handler);
    const other = await openBus({ servers: server.url });
    await other.serve({ queue: 'q', handler });
    const settle = async () => {
      expect(await aborted(await started)).toMatchObject({ code: 'NO_CONSUMER' });
      await Promise.all([pair.host.close(), other.close()]);
      await nextTurn();
      expect([...pair.host.errors, ...other.errors]).toEqual([]);
      return finalised;
    };
    return { ...pair, started, settle };
  }

  test.each(
    Object.entries({
      'take(3)': (sections) =>
        lastValueFrom(
          sections.pipe(
            concatMap((section) => section.elements),
            takeValues(3),
          ),
        ),
      break: async (sections) => {
        for await (const { elements } of sections)
          for await (const element of elements) if (element.json() === 2) return;
      },
      abort: (_sections, abort) => abort.abort(),
    }),
  )('mid-stream, by %s', async (name, leave) => {
    const { call, settle } = await twoInstances(() => counting());
    const abort = new AbortController();
    await leave((await call({ resource: name }, { signal: abort.signal })).sections, abort);
    expect(await settle()).toEqual([name]);
  });

  test.each(['unopened', 'opened'])('before the first packet, with the stream %s', async (resource) => {
    const { call, started, settle } = await twoInstances(async function* (ctx) {
      yield await aborted(ctx.signal);
    });
    const abort = new AbortController();
    const result = outcome(call({ resource }, { signal: abort.signal }));
    await started;
    abort.abort();
    expect((await result).error.code).toBe('CANCELLED');
    expect(await settle()).toEqual(resource === 'opened' ? ['opened'] : []);
  });

  test('a cancelled request leaves the backlog without running', async () => {
    const gate = event();
    const ran = [];
    const handler = (_ctx, sender, { resource }) => (ran.push(resource), gate.then(() => sender.sendJson(1)));
    const { call } = await openPair(server, orPing(handler), { limits: { maxBacklog: 1 } });
    const abort = new AbortController();
    const calls = [
      call({ resource: 'first' }),
      outcome(call({ resource: 'cancelled' }, { signal: abort.signal })),
    ];
    abort.abort();
    calls.push(call({ resource: 'third' }));
    await call({ wsid: 1, resource: 'ping' });
    gate.resolve();
    await Promise.all(calls);
    expect(ran).toEqual(['first', 'third']);
  });
});
