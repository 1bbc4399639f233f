import { gzipSync } from 'node:zlib';
import { lastValueFrom, toArray } from 'rxjs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import {
  bytes,
  createHttpClient,
  defineContract,
  isDeclaredError,
  stream,
  unary,
} from '../../src/contract/index.js';
import { BusError } from '../../src/index.js';
import { failure, read } from '../contract/support.js';
import { bundle } from '../support/bundle.js';
import { sharedServer } from '../support/harness.js';
import { openContractGateway } from '../support/http.js';
import { aborted, counting, event, range } from '../support/streams.js';

const server = sharedServer();

const Day = z.iso.date().transform((text) => new Date(text));
const errors = { GONE: { status: 410, data: Day } };

describe('through a gateway', () => {
  test('values, headers and declared errors arrive as from createClient', async () => {
    const methods = {
      day: unary({ output: Day, errors }),
      echo: unary({ key: () => 'a' }),
      mixed: stream({ sections: { day: Day, blob: bytes }, errors }),
    };
    const handlers = {
      day: (text, ctx) => text ?? Promise.reject(ctx.error('GONE', '2020-01-02')),
      echo: (input, ctx) =>
        input === 'who' ? [ctx.headers.get('authorization'), ctx.deadline > Date.now()] : input,
      *mixed(_input, ctx) {
        yield { section: 'day', value: '2020-01-01' };
        yield { section: 'blob', value: Uint8Array.of(0, 255) };
        throw ctx.error('GONE', '2020-01-02');
      },
    };
    const { client } = await openContractGateway(
      server,
      methods,
      handlers,
      {},
      { headers: { authorization: 'ann' } },
    );
    expect(await client.day('2020-01-01')).toEqual(new Date('2020-01-01'));
    for (const value of [undefined, null, '', 'é😀\n']) expect(await client.echo(value)).toBe(value);
    expect(await client.echo('who')).toEqual(['ann', true]);
    const refusal = await failure(client.day());
    expect([isDeclaredError(refusal, methods.day, 'GONE'), refusal.data]).toEqual([
      true,
      new Date('2020-01-02'),
    ]);
    expect(await read(client.mixed())).toMatchObject({
      items: [
        { section: 'day', value: new Date('2020-01-01') },
        { section: 'blob', value: Uint8Array.of(0, 255) },
      ],
      error: { code: 'GONE', data: new Date('2020-01-02') },
    });
  });

  test('a stream that is cut again and again delivers each item once', async () => {
    const names = range(3000).map((index) => `é "${index}"\n${'x'.repeat(200)}`);
    const cursors = [];
    // No call gets to the end by itself unless that is near, however much the sockets buffer.
    async function* rows(_input, { cursor, signal }) {
      cursors.push(cursor);
      const rest = names.slice(names.indexOf(cursor) + 1);
      yield* rest.slice(0, 700);
      if (rest.length > 700) throw await aborted(signal);
    }
    const { client, http } = await openContractGateway(
      server,
      { rows: stream({ cursor: (name) => name }) },
      { rows },
    );
    let count = 0;
    const cut = () => void (++count % 500 === 1 && http.closeAllConnections());
    expect(await read(client.rows(), cut)).toEqual({ items: names, error: undefined });
    expect(await lastValueFrom(client.rows(undefined, { cursor: names[2997] }).pipe(toArray()))).toEqual(
      names.slice(2998),
    );
    expect(cursors.length).toBeGreaterThan(5);
  });

  test('a cut stream without a cursor fails; leaving, a signal and a timeout cancel the handler', async () => {
    let signal;
    const methods = { rows: stream(), wait: unary() };
    const handlers = {
      rows: (_input, ctx) => (signal.resolve(ctx.signal), counting()),
      wait: (_input, ctx) => (signal.resolve(ctx.signal), aborted(ctx.signal).then(() => {})),
    };
    const { client, http } = await openContractGateway(server, methods, handlers);
    const ends = async (start) => (
      (signal = event()),
      (await Promise.all([start(), signal.then(aborted)]))[0]
    );
    expect((await ends(() => read(client.rows(), () => http.closeAllConnections()))).error).toMatchObject({
      code: 'PEER_LOST',
      resource: 'rows',
    });
    await ends(async () => {
      for await (const row of client.rows()) if (row === 3) break;
    });
    const controller = new AbortController();
    const cancel = () => (
      signal.then(() => controller.abort()),
      failure(client.wait(undefined, { signal: controller.signal }))
    );
    expect(await ends(cancel)).toMatchObject({ code: 'CANCELLED' });
    const late = await failure(client.wait(undefined, 100));
    expect([late instanceof BusError, late]).toMatchObject([
      true,
      { code: 'TIMEOUT', queue: 'q', resource: 'wait' },
    ]);
  });
});

describe('with a fetch of its own', () => {
  const contract = defineContract({
    queue: 'q',
    methods: {
      get: unary({ idempotent: true }),
      place: unary(),
      rows: stream({ cursor: (id) => id }),
      inTurn: stream({ ordered: true, idempotent: true }),
    },
  });
  const events = (body) => new Response(body, { headers: { 'content-type': 'text/event-stream' } });
  const refusal = (code) => Response.json({ error: { code, status: 503, message: 'no' } }, { status: 503 });
  const FAILURES = {
    network: () => Promise.reject(new TypeError('fetch failed')),
    proxy: () => new Response('<html>Bad Gateway', { status: 502 }),
    closing: () => refusal('SHUTTING_DOWN'),
    unserved: () => refusal('NO_RESPONDERS'),
    portal: () => new Response('<html>Log in'),
  };

  function clientOf(...answers) {
    const fetch = vi.fn(async () => answers.shift()());
    return { fetch, client: createHttpClient(contract, { url: 'http://127.0.0.1/api/', fetch }) };
  }

  test.each([
    ['network', 1, 'PEER_LOST', [1]],
    ['proxy', 1, 'PEER_LOST', [1]],
    ['closing', 1, 1, [1]],
    ['unserved', 'NO_RESPONDERS', 'NO_RESPONDERS', 'NO_RESPONDERS'],
    ['portal', 'MALFORMED', 'MALFORMED', 'MALFORMED'],
  ])('after %s: an idempotent call gives %s, another %s, a stream %j', async (cause, ...expected) => {
    const after = (answer) => clientOf(FAILURES[cause], answer).client;
    const one = () => Response.json(1);
    const calls = [
      after(one).get(),
      after(one).place(),
      lastValueFrom(
        after(() => events('data: 1\n\nevent: end\ndata: {}\n\n'))
          .rows()
          .pipe(toArray()),
      ),
    ];
    expect(await Promise.all(calls.map((call) => call.catch((error) => error.code)))).toEqual(expected);
  });

  test.each(['network', 'proxy', 'closing'])(
    'after %s, an ordered stream keeps its place, and hears only the headers of its answer',
    async (cause) => {
      const empty = () => events('event: end\ndata: {}\n\n');
      const [{ client, fetch }, onHeaders] = [clientOf(FAILURES[cause], empty, empty), vi.fn()];
      await Promise.all([read(client.inTurn(1, { onHeaders })), read(client.inTurn(2))]);
      expect(fetch.mock.calls.map(([, { body }]) => body)).toEqual(['1', '1', '2']);
      expect(onHeaders).toHaveBeenCalledOnce();
    },
  );

  test.each([
    ['during a read', () => {}],
    ['before a read', (signal) => aborted(signal)],
  ])('a timeout %s ends a stream, although that read never settles', async (_when, onItem) => {
    const body = new ReadableStream({
      start: (controller) => controller.enqueue(Buffer.from('data: 1\n\n')),
    });
    const { client, fetch } = clientOf(() => events(body));
    const reading = read(client.rows(undefined, { timeout: 300 }), () =>
      onItem(fetch.mock.calls[0][1].signal),
    );
    expect(await reading).toMatchObject({ items: [1], error: { code: 'TIMEOUT' } });
  });

  test('a connection that goes silent is given up, and half an event is not delivered', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const silent = () =>
      events(
        new ReadableStream({
          start(controller) {
            const { signal } = fetch.mock.calls[0][1];
            signal.addEventListener('abort', () => controller.error(signal.reason));
            controller.enqueue(Buffer.from(':\r\n\r\ndata: 1\r\n\r\ndata: 2'));
          },
        }),
      );
    const { client, fetch } = clientOf(silent, () => events('data: 22\n\nevent: end\ndata: {}\n\n'));
    const first = event();
    const reading = read(client.rows(), () => first.resolve());
    await first;
    await vi.advanceTimersByTimeAsync(46_000);
    expect(await reading).toEqual({ items: [1, 22], error: undefined });
    expect(fetch.mock.calls[1][0]).toBe(
      'http://127.0.0.1/api/q/rows?cursor=1&delivered=1&retry=idempotent&attempt=2',
    );
  });

  test.each([undefined, '/api', 'localhost:8080', 'http://127.0.0.1/api?a=1'])(
    'the url %j is refused',
    (url) => {
      expect(() => createHttpClient(contract, { url })).toThrow('url must be');
    },
  );
});

test('the client bundles for a page, to under 20 KB gzipped', async () => {
  const code = await bundle(
    "export { createHttpClient, defineContract, isDeclaredError, stream, unary } from 'ibus-nats/contract';",
  );
  expect(gzipSync(code).length).toBeLessThan(20_000);
});
