import { Readable } from 'node:stream';
import OldStream from 'readable-stream';
import { firstValueFrom, from, lastValueFrom, Observable, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { batch, bytes, isDeclaredError, stream, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { sharedServer } from '../support/harness.js';
import { aborted, drain, event, range } from '../support/streams.js';
import { failure, openContract, read, transport } from './support.js';

const server = sharedServer();
const open = (list, definition = {}, options = {}, more?) =>
  openContract(server, { list: stream(definition) }, { handlers: { list }, ...options }, more);

describe('sources', () => {
  const values = [0, 'a', { b: 1 }, [null]];
  test.each([
    ['an array', () => values],
    ['a promise of one', async () => values],
    [
      'a generator',
      function* () {
        yield* values;
      },
    ],
    [
      'an async generator',
      async function* () {
        yield* values;
      },
    ],
    ['an observable', () => from(values)],
    ['a Node stream', () => Readable.from(values)],
    ['a web stream', () => ReadableStream.from(values)],
    ['batches', () => [batch([]), batch(values.slice(0, 3)), values[3], batch([])]],
  ])('a handler may return %s', async (_name, list) => {
    const { client } = await open(list);
    expect(await read(client.list())).toEqual({ items: values });
  });

  test('null arrives, alone and in a batch, and an empty stream ends', async () => {
    const { client } = await open((count) => [null, batch([1, null]), null].slice(0, count));
    expect(await read(client.list(3))).toEqual({ items: [null, 1, null, null] });
    expect(await read(client.list(0))).toEqual({ items: [] });
  });

  test.each([
    ['no source', () => undefined, /must return an iterable/],
    ['undefined', () => [1, undefined], /cannot be undefined/],
    ['a hole in a batch', () => [batch(Array(2))], /cannot be undefined/],
    ['bytes', () => [Buffer.from('1')], /cannot be bytes/],
    ['a Map', () => [1, new Map([[1, 2]]), 3], /Map/],
    ['a bigint from an observable', () => from([1, 2n, 3]), /BigInt/],
    ['a bigint in a batch', () => [batch([1, 2n, 3])], /BigInt/],
    [
      'a destroyed stream',
      () =>
        new OldStream.Readable({
          objectMode: true,
          read() {
            this.destroy();
          },
        }),
      /before its end/,
    ],
  ])('%s fails the stream, and is reported', async (_name, list, message) => {
    const { client, host } = await open(list);
    const { items, error } = await read(client.list());
    expect(items).not.toContain(3);
    expect(error).toMatchObject({ code: 'INTERNAL', status: 500 });
    expect(host.errors[0].message).toMatch(message);
  });

  test.each([
    [
      'a busy generator',
      (released) =>
        (function* () {
          try {
            for (;;) yield 1;
          } finally {
            released();
          }
        })(),
    ],
    [
      'a quiet generator',
      (released, signal) =>
        (async function* () {
          try {
            yield 1;
            await aborted(signal);
            yield 2;
          } finally {
            released();
          }
        })(),
    ],
    ['a quiet observable', (released) => new Observable((subscriber) => (subscriber.next(1), released))],
    [
      'a quiet web stream',
      (released) => new ReadableStream({ start: (controller) => controller.enqueue(1), cancel: released }),
    ],
    [
      'a quiet Node stream',
      (released) => {
        const source = new Readable({ objectMode: true, read() {} }).on('close', released);
        source.push(1);
        return source;
      },
    ],
  ])('%s is released when the reader leaves', async (_name, make) => {
    const released = event();
    const { client, host } = await open((_input, ctx) => make(released.resolve, ctx.signal));
    for await (const item of client.list()) if (item === 1) break;
    await released;
    expect(host.errors).toEqual([]);
  });

  test('a paused reader pauses the source', async () => {
    let produced = 0;
    const { client } = await openContract(
      server,
      { list: stream(), count: unary() },
      {
        handlers: {
          *list() {
            for (;;) yield `${++produced}`.padEnd(10_000);
          },
          count: () => produced,
        },
      },
    );
    const reader = client.list()[Symbol.asyncIterator]();
    await reader.next();
    for (let last = -1, now; (now = await client.count()) !== last;) last = now;
    // Over HTTP the buffers of two sockets fill as well.
    expect(produced).toBeLessThan(transport.isHttp ? 3000 : 500);
    await reader.return();
  });
});

describe('reading', () => {
  test('it is cold: each reading makes one call', async () => {
    let calls = 0;
    const { client } = await open(() => [++calls]);
    const list = client.list();
    expect(await lastValueFrom(list.pipe(toArray()))).toEqual([1]);
    expect(await firstValueFrom(list)).toBe(2);
    expect(await read(list)).toEqual({ items: [3] });
  });

  test('steps that are not awaited get their items in order', async () => {
    const { client } = await open(() => [1, 2]);
    const reader = client.list()[Symbol.asyncIterator]();
    const results = await Promise.all(range(4).map(() => reader.next()));
    expect(results.map(({ value }) => value)).toEqual([1, 2, undefined, undefined]);
  });

  test('it can be left, or unsubscribed from, before the first item', async () => {
    let [started, ended] = [event(), event()];
    const { client } = await open(
      async (_input, ctx) => (started.resolve(), ended.resolve(await aborted(ctx.signal)), []),
    );
    const reader = client.list()[Symbol.asyncIterator]();
    const pending = reader.next();
    await started;
    await reader.return();
    expect(await pending).toEqual({ done: true });
    await ended;

    [started, ended] = [event(), event()];
    const subscription = client.list().subscribe();
    await started;
    subscription.unsubscribe();
    await ended;
  });

  test('nothing more is delivered after an abort', async () => {
    const { client } = await open(() => range(100));
    const controller = new AbortController();
    const { items, error } = await read(client.list(undefined, { signal: controller.signal }), () =>
      controller.abort('enough'),
    );
    expect(items).toEqual([0]);
    expect(error).toMatchObject({ code: 'CANCELLED', cause: 'enough' });
  });

  test('an invalid item ends the stream after the valid ones, and the source', async () => {
    const released = event();
    const list = function* () {
      try {
        yield 1;
        for (;;) yield 'two';
      } finally {
        released.resolve();
      }
    };
    const { client } = await open(list, { item: z.number() });
    expect(await read(client.list())).toMatchObject({ items: [1], error: { code: 'INVALID_OUTPUT' } });
    await released;
  });

  test('bytes travel as they are', async () => {
    const chunks = [Uint8Array.of(0, 255), Uint8Array.of(), Uint8Array.of(7)];
    const { client } = await open(() => [chunks[0], batch(chunks.slice(1))], { item: bytes });
    expect(await read(client.list())).toEqual({ items: chunks });
  });
});

describe('sections', () => {
  const sections = { total: z.number().nullable(), rows: z.string().transform((text) => text.length) };

  test('each run is one array section, validated by its own schema', async () => {
    const { client, raw } = await open(
      () => [
        { section: 'total', value: null },
        { section: 'rows', value: batch(['a', 'bb']) },
        batch([
          { section: 'rows', value: 'ccc' },
          { section: 'total', value: 3 },
        ]),
      ],
      { sections },
    );
    const { items } = await read(client.list());
    expect(items.map(({ section, value }) => `${section} ${value}`)).toEqual([
      'total null',
      'rows 1',
      'rows 2',
      'rows 3',
      'total 3',
    ]);
    const runs = await lastValueFrom((await raw('list')).sections.pipe(toArray()));
    expect(runs.map(({ kind, type, path }) => [kind, type, path])).toEqual(
      ['total', 'rows', 'total'].map((type) => ['array', type, []]),
    );
  });

  test.each(['other', 'constructor'])('the section %j is refused', async (section) => {
    const { client, host } = await open(() => [{ section, value: 1 }], { sections });
    expect((await read(client.list())).error).toMatchObject({ code: 'INTERNAL' });
    expect(host.errors[0].message).toContain(`one of total, rows, not "${section}"`);
  });
});

describe.each([
  ['extended', {}],
  ['plain', { extended: false }],
])('errors on the %s wire', (_name, host) => {
  const errors = { GONE: { status: 410, data: z.object({ text: z.string() }) } };

  test.each([
    [
      'a declared error',
      (ctx) => ctx.error('GONE', { text: 'é'.repeat(5000) }),
      { code: 'GONE', status: 410, data: { text: 'é'.repeat(5000) } },
    ],
    [
      'a StatusError',
      () => new StatusError(403, 'not yours'),
      { code: 'FORBIDDEN', status: 403, message: 'not yours' },
    ],
    ['any other', () => new Error('secret'), { code: 'INTERNAL', status: 500, message: 'internal error' }],
  ])('%s keeps its type in mid-stream', async (name, make, expected) => {
    const list = async function* (count, ctx) {
      yield* range(count);
      throw make(ctx);
    };
    const { client, contract, raw } = await open(list, { errors }, {}, { host });
    for (const count of [0, 3]) {
      const { items, error } = await read(client.list(count));
      expect(items).toEqual(range(count));
      expect(error).toMatchObject({ name: 'RpcError', method: 'list', ...expected });
      expect(isDeclaredError(error, contract.methods.list)).toBe(name === 'a declared error');
    }
    expect((await raw('list', { body: '0' })).response.statusCode).toBe(expected.status);
    expect((await drain((await raw('list', { body: '3' })).sections)).error).toMatchObject({
      code: 'REMOTE',
    });
  });
});

test('an answer of the wrong kind is an error', async () => {
  const { client, caller } = await openContract(server, { one: unary(), many: stream() });
  await caller.serve({
    queue: 'q',
    handler: (_ctx, sender, { resource }) =>
      resource === 'one' ? sender.stream((out) => out.objectSection('a', [], 1)) : sender.sendJson(1),
  });
  expect(await failure(client.one())).toMatchObject({ code: 'INVALID_OUTPUT' });
  expect((await read(client.many())).error).toMatchObject({ code: 'INVALID_OUTPUT' });
});
