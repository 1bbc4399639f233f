// A value is captured when it is handed over, and a source is released exactly once, whatever carries them.
import { Readable } from 'node:stream';
import fc from 'fast-check';
import { Observable } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { batch, bytes, stream, typed, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { drain, range } from '../support/streams.js';
import { delay, openScripted, pass, timed, useFakeClock } from './fake-clock.js';
import { read } from './support.js';

useFakeClock();

/**
 * Each makes a source of what `next` gives, until that is `undefined`. It calls `handed(value)` as soon
 * as the library has been given a value, and `released` when it has been closed or has ended.
 */
const CARRIERS = {
  *generator({ next, handed, released }) {
    try {
      for (let value = next(); value !== undefined; value = next()) {
        yield value;
        handed(value);
      }
    } finally {
      released();
    }
  },
  iterator: ({ next, handed, released }) => ({
    [Symbol.asyncIterator]: () => ({
      async next() {
        let value;
        try {
          value = next();
        } finally {
          if (value === undefined) released();
        }
        setTimeout(handed, 1, value);
        return { done: value === undefined, value };
      },
      return: async () => (released(), { done: true }),
    }),
  }),
  observable: ({ next, handed, released }) =>
    new Observable((subscriber) => {
      subscriber.add(released);
      for (let value = next(); value !== undefined && !subscriber.closed; value = next()) {
        subscriber.next(value);
        handed(value);
      }
      subscriber.complete();
    }),
  // These two read ahead into a buffer of their own, so the test leaves their values alone.
  nodeStream: ({ next, released }) =>
    new Readable({
      objectMode: true,
      read() {
        this.push(next() ?? null);
      },
      destroy: (error, done) => (released(), done(error)),
    }),
  webStream: ({ next, released }) =>
    new ReadableStream(
      {
        pull(controller) {
          let value;
          try {
            value = next();
          } finally {
            if (value === undefined) released();
          }
          if (value === undefined) controller.close();
          else controller.enqueue(value);
        },
        cancel: released,
      },
      { highWaterMark: 0 },
    ),
};

/** A source of `values`, which spoils each once it has been handed over, and may fail before the last. */
function carry(carrier, values, spoil, fails) {
  const tally = { started: false, releases: 0 };
  let at = 0;
  const next = () => {
    tally.started = true;
    if (fails && at === values.length - 1) throw new Error('the source failed');
    return values[at++];
  };
  const handed = (value) => value === undefined || spoil(value);
  const source = CARRIERS[carrier]({ next, handed, released: () => void tally.releases++ });
  // A generator that has not begun has no `finally` to run.
  return { source, releases: () => (carrier === 'generator' && !tally.started ? 1 : tally.releases) };
}

const over = fc.constantFrom('the bus', 'HTTP');
const SMALL_WINDOW = { limits: { windowBytes: 2048 } };
// Texts are compared far faster than arrays of bytes.
const asText = (item) =>
  item instanceof Uint8Array ? Buffer.from(item).toString('hex') : JSON.stringify(item);

test('what a handler yields', async () => {
  const scripts = fc.record({
    over,
    carrier: fc.constantFrom(...Object.keys(CARRIERS), 'array'),
    shape: fc.constantFrom('rows', 'bytes', 'sections'),
    pageSize: fc.constantFrom(0, 3, 700),
    end: fc.constantFrom('whole', 'whole', 'reader leaves', 'source fails', 'service stops'),
  });
  const methods = {
    rows: stream({ item: typed() }),
    bytes: stream({ item: bytes }),
    sections: stream({ sections: { even: typed(), odd: typed() } }),
  };
  await fc.assert(
    fc.asyncProperty(scripts, async ({ over, carrier, shape, pageSize, end }) => {
      const row = (id) => ({ id, deep: { note: 'x'.repeat(500) } });
      const make = {
        rows: row,
        bytes: (id) => new Uint8Array(500).fill(id % 200),
        sections: (id) => ({ section: id % 2 ? 'odd' : 'even', value: row(id) }),
      }[shape];
      const items = range(3 * (pageSize || 5)).map(make);
      const pages = pageSize
        ? range(3).map((page) => batch(items.slice(page * pageSize).slice(0, pageSize)))
        : items;
      const spoil = (value) => {
        if (value['~batch']) return value['~batch'].splice(0).forEach(spoil);
        if (shape === 'bytes') value.fill(255);
        else (value.value ?? value).deep.note = 'spoilt';
      };
      const expected = items.map(asText);
      const carried = carrier !== 'array' && carry(carrier, pages, spoil, end === 'source fails');
      const handler = () => carried.source ?? (setTimeout(() => pages.splice(0).forEach(spoil), 1), pages);

      const { client, serve } = await openScripted(over, methods);
      const { service } = await serve({ rows: handler, bytes: handler, sections: handler }, {}, SMALL_WINDOW);
      const leaving = new AbortController();
      let count = 0;
      const { value } = await timed(
        read(client[shape](undefined, { signal: leaving.signal }), async () => {
          if (count++ > 0) return;
          await delay(100);
          if (end === 'reader leaves') leaving.abort();
          if (end === 'service stops') await service.stop({ graceMs: 0 });
        }),
      );
      await pass(100);
      const got = value.items.map(asText);
      expect(got).toEqual(value.error ? expected.slice(0, got.length) : expected);
      if (end === 'whole') expect(value.error).toBeUndefined();
      if (carried && end === 'source fails') expect(value.error).toBeDefined();
      if (carried) expect(carried.releases()).toBe(1);
    }),
    { seed: 24, numRuns: 80 },
  );
}, 120_000);

test('what a caller uploads', async () => {
  const scripts = fc.record({
    over,
    carrier: fc.constantFrom(
      'generator',
      'iterator',
      'nodeStream',
      'webStream',
      'array',
      'buffer',
      'arrayBuffer',
    ),
    chunkBytes: fc.constantFrom(100, 300_000),
    wait: fc.constantFrom('nowhere', 'in middleware', 'in line', 'at the handler'),
    end: fc.constantFrom(
      'whole',
      'whole',
      'source fails',
      'refused',
      'bad option',
      'aborted',
      'middleware throws',
    ),
  });
  await fc.assert(
    fc.asyncProperty(scripts, async ({ over, carrier, chunkBytes, wait, end }) => {
      const chunks = range(3).map((index) => Buffer.alloc(chunkBytes, index));
      const expected = Buffer.concat(chunks);
      const whole = new Uint8Array(expected);
      const carried =
        carrier in CARRIERS && carry(carrier, chunks, (chunk) => chunk.fill(255), end === 'source fails');
      const upload = carried.source ?? { array: chunks, buffer: whole, arrayBuffer: whole.buffer }[carrier];

      const middleware = async (ctx, next) => {
        if (wait === 'in middleware') await delay(100);
        if (end === 'middleware throws' && ctx.method === 'store') throw new Error('no token');
        await next();
      };
      const methods = { store: unary({ upload: true, ordered: true }), first: unary({ ordered: true }) };
      const { client, serve } = await openScripted(over, methods, { use: [middleware] });
      async function store(_input, ctx) {
        if (wait === 'at the handler') await delay(100);
        if (end === 'refused') throw new Error('not now');
        const received = [];
        for await (const chunk of ctx.upload) received.push(Buffer.from(chunk));
        return Buffer.concat(received).equals(expected);
      }
      await serve({ store, first: () => delay(100) }, {}, SMALL_WINDOW);
      if (wait === 'in line') void client.first();
      const leaving = new AbortController();
      const call = client.store(undefined, {
        upload,
        signal: leaving.signal,
        ...(end === 'bad option' && { typo: 1 }),
      });
      if (!carried) for (const memory of [whole, ...chunks]) memory.fill(255);
      if (end === 'aborted') leaving.abort();

      const { value, error } = await timed(call);
      await pass(500);
      const succeeds = end === 'whole' || (end === 'source fails' && !carried);
      expect([value, error === undefined]).toEqual(succeeds ? [true, true] : [undefined, false]);
      if (carried) expect(carried.releases()).toBe(1);
    }),
    { seed: 24, numRuns: 200 },
  );
}, 120_000);

describe('on the bus', () => {
  test('a large collection is captured whole, though its send is not awaited', async () => {
    const { caller } = await openScripted('the bus', {});
    const rows = range(20_000).map((id) => ({ id, note: 'x'.repeat(100) }));
    await caller.serve({
      queue: 'q',
      handler(_ctx, sender) {
        const out = sender.sendParallelResponse2();
        void out.sendArraySection('rows', [], rows);
        for (const row of rows) row.id = -1;
        out.close();
      },
    });
    const { sections } = await caller.sendRequest2({ queueId: 'q' });
    expect((await drain(sections)).values.map(({ id }) => id)).toEqual(range(20_000));
  });

  test.each([{ queueId: 'unknown' }, { queueId: 'q', method: 'FETCH' }])(
    'a call that is refused as %j releases its upload',
    async (request) => {
      const { caller } = await openScripted('the bus', {});
      const { source, releases } = carry('nodeStream', [], undefined, false);
      await expect(caller.sendRequest2({ ...request, upload: source })).rejects.toMatchObject({
        code: 'INVALID_ARGUMENT',
      });
      expect(releases()).toBe(1);
    },
  );
});

describe.each(['the bus', 'HTTP'])('over %s', (over) => {
  test('a source that fails before it is read fails the call, and not the process', async () => {
    const { client, serve } = await openScripted(over, { scan: stream({ upload: true }) });
    await serve({ scan: (_input, ctx) => Readable.from(ctx.upload).map(({ length }) => length) });
    const upload = new Readable({ construct: (done) => done(new Error('no such file')) });
    const scan = client.scan(undefined, { upload });
    await pass(100);
    expect((await timed(read(scan))).value.error.message).toContain('no such file');
  });

  test('an upload that a call has had is refused to the next, and a refusal is no cause for onError', async () => {
    const { client, serve, caller } = await openScripted(over, { store: unary({ upload: true }) });
    await serve({ store: () => Promise.reject(new StatusError(403, 'no')) });
    const upload = Readable.from([Buffer.alloc(10)]);
    for (const code of ['FORBIDDEN', 'ALREADY_CONSUMED'])
      expect((await timed(client.store(undefined, { upload }))).error).toMatchObject({ code });
    expect(caller.errors).toEqual([]);
  });

  test('a loop that is left before its first step releases the upload', async () => {
    const { client } = await openScripted(over, { scan: stream({ upload: true }) });
    const upload = Readable.from([]);
    await client.scan(undefined, { upload })[Symbol.asyncIterator]().return();
    expect(upload.destroyed).toBe(true);
  });

  test("an error's data is captured by ctx.error", async () => {
    const { client, serve } = await openScripted(over, {
      fail: unary({ errors: { BAD: { status: 400, data: typed() } } }),
    });
    await serve({
      fail(_input, ctx) {
        const data = { line: 1 };
        const error = ctx.error('BAD', data);
        data.line = 2;
        throw error;
      },
    });
    expect((await timed(client.fail())).error.data).toEqual({ line: 1 });
  });

  test('a stream is called with the input that it was made with', async () => {
    const { client, serve } = await openScripted(over, { echo: stream() });
    await serve({ echo: (input) => [input] });
    const input = { page: 1 };
    const first = client.echo(input);
    input.page = 2;
    expect((await timed(read(first))).value.items).toEqual([{ page: 1 }]);
  });

  test.each([NaN, Infinity, -Infinity])('%d is refused by name, wherever it is', async (value) => {
    const methods = {
      get: unary(),
      list: stream(),
      fail: unary({ errors: { BAD: { status: 400, data: typed() } } }),
    };
    const { client, serve } = await openScripted(over, methods);
    const row = { sums: [1, value] };
    const sources = {
      item: () => [row].values(),
      table: () => [batch([...Array(4).fill({ sums: [] }), row])],
    };
    const { host } = await serve({
      get: () => row,
      list: (how) => sources[how](),
      fail: async (_input, ctx) => Promise.reject(ctx.error('BAD', row)),
    });
    const named = `sums.1 is ${value}`;
    expect((await timed(client.get(row))).error).toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: expect.stringContaining(named),
    });
    for (const call of [
      client.get(),
      client.fail(),
      client.list('item').forEach(() => {}),
      client.list('table').forEach(() => {}),
    ].map((each) => each.catch((error) => error)))
      expect((await timed(call)).value).toMatchObject({ code: 'INTERNAL' });
    expect(host.errors.map(({ message }) => message.endsWith(named))).toEqual(Array(4).fill(true));
  });

  test('a batch of sections may be larger than what a service buffers', async () => {
    const { client, serve } = await openScripted(over, {
      list: stream({ sections: { a: typed(), b: typed() } }),
    });
    const items = range(5000).map((id) => ({ section: id % 3 ? 'a' : 'b', value: [id, 'x'.repeat(100)] }));
    await serve({ list: () => [batch(items)].values() }, {}, { limits: { maxBufferedBytes: 100_000 } });
    expect((await timed(read(client.list()))).value).toEqual({ items });
  });

  test('the default timeout does not count an upload that moves, but does count one that has stopped', async () => {
    const { client, serve } = await openScripted(over, { store: unary({ upload: true }) });
    await serve({ store: async (_input, { upload }) => (await Readable.from(upload).toArray()).length });
    async function* recording(pauseMs) {
      for (let count = 0; count < 8; count++) yield await delay(pauseMs, 'x');
    }
    expect((await timed(client.store(undefined, { upload: recording(4000) }))).value).toBe(8);
    for (const options of [{ upload: recording(11_000) }, { upload: recording(4000), timeout: 20_000 }])
      expect((await timed(client.store(undefined, options))).error).toMatchObject({ code: 'TIMEOUT' });
  });
});
