import { createHash } from 'node:crypto';
import { Readable } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { bytes, stream, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { sharedServer } from '../support/harness.js';
import { aborted, event, range } from '../support/streams.js';
import { failure, openContract, ownHeaders, read } from './support.js';

const server = sharedServer();

test("a service's headers arrive with an answer, a refusal and a stream", async () => {
  const seen = [];
  const stamp = (ctx, next) => (ctx.responseHeaders.set('X-Method', ctx.method), next());
  const note = (ctx, next) => next().finally(() => seen.push(ownHeaders(ctx.responseHeaders)));
  const handlers = {
    get() {},
    refuse: () => Promise.reject(new StatusError(429, 'slow down')),
    async *list(_input, ctx) {
      ctx.responseHeaders.set('total', '1');
      yield 1;
    },
  };
  const methods = { get: unary(), refuse: unary(), list: stream() };
  const { client } = await openContract(
    server,
    methods,
    { use: [stamp], handlers },
    { client: { use: [note] } },
  );
  await client.get(undefined, { onHeaders: (headers) => seen.push(headers.get('x-method')) });
  await failure(client.refuse());
  await read(client.list());
  expect(seen).toEqual([
    'get',
    { 'x-method': 'get' },
    { 'x-method': 'refuse' },
    { 'x-method': 'list', total: '1' },
  ]);
});

describe('uploads', () => {
  const methods = {
    hash: unary({ upload: true }),
    mirror: stream({ upload: true, item: bytes }),
    plain: unary(),
  };
  const handlers = {
    async hash(algorithm, ctx) {
      const hash = createHash(algorithm);
      for await (const chunk of ctx.upload) hash.update(chunk);
      return hash.digest('hex');
    },
    mirror: (_input, ctx) => ctx.upload,
    plain: (input) => input?.length,
  };
  const chunks = range(40).map((n) => Buffer.alloc(100_000, n));
  const md5 = (parts) => createHash('md5').update(Buffer.concat(parts)).digest('hex');

  test('arrive whole, like a large input, and can be answered while they are read', async () => {
    const { client } = await openContract(server, methods, { handlers });
    expect(await client.hash('md5', { upload: Readable.from(chunks) })).toBe(md5(chunks));
    expect(await client.hash('md5', { upload: [] })).toBe(md5([]));
    expect(await client.plain('x'.repeat(3_000_000))).toBe(3_000_000);
    const mirrored = client.mirror(undefined, { upload: chunks.values() });
    expect(md5((await read(mirrored)).items)).toBe(md5(chunks));
    expect((await read(mirrored)).error).toMatchObject({ code: 'ALREADY_CONSUMED' });
  });

  test('are refused where the contract has none, and missed where it has one', async () => {
    const { client, raw } = await openContract(server, methods, { handlers });
    expect(await failure(client.hash('md5'))).toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: 'hash needs an upload',
    });
    expect((await raw('hash')).response.json().error.message).toContain('hash needs an upload');
    expect((await raw('plain', { upload: chunks })).response.json().error.message).toContain(
      'takes no upload',
    );
  });
});

describe('retries', () => {
  const methods = {
    place: unary({ ordered: true }),
    get: unary({ idempotent: true }),
    list: stream(),
    again: stream({ idempotent: true }),
  };
  const all = (handler) => ({ handlers: { place: handler, get: handler, list: handler, again: handler } });
  const call = (client, name, options?) =>
    methods[name].kind === 'unary'
      ? client[name](0, options).then(
          (items) => ({ items }),
          (error) => ({ error }),
        )
      : read(client[name](0, options));

  test('calls wait for a service that starts late, in order, unless retry is false', async () => {
    const { client, another } = await openContract(server, methods);
    const order = [];
    const calls = [...range(10).map((n) => client.place(n)), read(client.list('list'))];
    for (const name of ['get', 'list'])
      expect((await call(client, name, { retry: false })).error).toMatchObject({ code: 'NO_RESPONDERS' });
    await another(all((input) => [order.push(input)]));
    await Promise.all(calls);
    expect(order.filter(Number.isInteger)).toEqual(range(10));
    expect(order).toContain('list');
  });

  test.each([
    ['place', false],
    ['list', false],
    ['get', true],
    ['again', true],
  ])('%s, cut off while it runs, is repeated: %s', async (name, repeated) => {
    const started = event();
    const { client, service, another } = await openContract(
      server,
      methods,
      all((_input, ctx) => (started.resolve(), aborted(ctx.signal).then(() => []))),
    );
    const outcome = call(client, name);
    await started;
    await another(all(() => ['second']));
    await service.stop({ graceMs: 0 });
    expect(await outcome).toMatchObject(
      repeated ? { items: ['second'] } : { error: { code: 'UNAVAILABLE' } },
    );
  });

  test('a call that a full line refused is sent again', async () => {
    const opened = event();
    const options = { ...all((n) => opened.then(() => n)), limits: { get: 1 } };
    const { client } = await openContract(server, methods, options, { host: { limits: { maxBacklog: 0 } } });
    const calls = range(3).map((n) => client.get(n, { retry: 'safe' }));
    await failure(client.get(3, { retry: false }));
    opened.resolve();
    expect(await Promise.all(calls)).toEqual(range(3));
  });
});

test.each(['unary', 'stream'])(
  'a %s handler that answers first still gets all of its upload',
  async (kind) => {
    const received = event();
    const store = (_input, { upload }) => {
      const chunks = upload[Symbol.asyncIterator]();
      const readLater = async (first) => {
        let size = (await first).value.length;
        for await (const chunk of chunks) size += chunk.length;
        return size;
      };
      received.resolve(readLater(chunks.next()));
      return [];
    };
    const methods = { store: (kind === 'unary' ? unary : stream)({ upload: true }) };
    const { client } = await openContract(server, methods, { handlers: { store } });
    const call = client.store(undefined, { upload: Buffer.alloc(6_000_000) });
    await (kind === 'unary' ? call : read(call));
    expect(await received).toBe(6_000_000);
  },
);
