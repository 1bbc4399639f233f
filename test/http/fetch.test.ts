// What is particular to `createFetchHandler`. The rest is in fetch-suite.test.ts.
import { once } from 'node:events';
import { serve } from '@hono/node-server';
import { Hono } from 'hono';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createHttpClient, stream, unary } from '../../src/contract/index.js';
import { createFetchHandler } from '../../src/http/index.js';
import { StatusError } from '../../src/index.js';
import { createMemoryConnection } from '../../src/testing.js';
import { delay, openScripted, timed, useFakeClock } from '../contract/fake-clock.js';
import { openContract, read } from '../contract/support.js';
import { openPair, sharedServer } from '../support/harness.js';
import { aborted, counting, event, range, streaming } from '../support/streams.js';

const server = sharedServer();

async function open(handler, options?) {
  const { caller } = await openPair(server, handler);
  const handle = createFetchHandler(caller, options);
  return { caller, handle, ask: (init?) => handle(new Request('http://shop.example/api/q/0/r', init)) };
}

test('serves a contract in a Hono app, beside its other routes', async () => {
  const methods = { whoami: unary(), count: stream({ cursor: (row) => row }) };
  const handlers = { whoami: (_input, ctx) => ctx.headers.get('x-user'), count: () => range(5000) };
  const { caller, contract } = await openContract(server, methods, { handlers });
  const handle = createFetchHandler(caller, {
    contracts: [contract],
    authorize: (request) => (request.headers.set('x-user', 'ann'), true),
  });
  const app = new Hono().all('/api/*', (c) => handle(c.req.raw)).get('/', (c) => c.text('home'));
  const http = serve({ fetch: app.fetch, hostname: '127.0.0.1', port: 0 });
  onTestFinished(() => void http.close().closeAllConnections());
  await once(http, 'listening');
  const url = `http://127.0.0.1:${http.address().port}`;

  const client = createHttpClient(contract, { url: `${url}/api`, headers: { 'x-user': 'root' } });
  expect(await client.whoami()).toBe('ann');
  expect(await read(client.count())).toEqual({ items: range(5000), error: undefined });
  expect(await (await fetch(url)).text()).toBe('home');
});

test("the hook changes a copy of the request's headers, and may set the answer's", async () => {
  const { handle } = await open((_ctx, sender, { header }) => sender.sendJson(header), {
    authorize(request, _target, responseHeaders) {
      request.headers.delete('authorization');
      responseHeaders.set('X-Seen', request.method);
      return true;
    },
  });
  const request = new Request('http://shop.example/api/q/0', { headers: { authorization: 'a' } });
  const response = await handle(request);
  expect([await response.json(), response.headers.get('x-seen')]).toEqual([
    { Host: ['shop.example'] },
    'GET',
  ]);
  expect(request.headers.get('authorization')).toBe('a');
});

test.each(['cancels the body', 'aborts the request', 'reads nothing', 'is closed on'])(
  'a server that %s cancels the handler',
  async (how) => {
    const [signal, abort] = [event(), new AbortController()];
    const endless = streaming((ctx) => (signal.resolve(ctx.signal), counting(() => 'x'.repeat(1000))));
    const { ask, handle, caller } = await open(endless, how === 'reads nothing' ? { stallTimeout: 200 } : {});
    const response = await ask({ signal: abort.signal });
    if (how === 'cancels the body') await response.body.cancel();
    if (how === 'aborts the request') abort.abort();
    if (how === 'is closed on') await handle.close({ graceMs: 0 });
    await aborted(await signal);
    await handle.close({ graceMs: Infinity });
    if (how !== 'cancels the body') await expect(response.text()).rejects.toThrow('cut off');
    expect(caller.errors).toEqual([]);
  },
);

test('a file that fails midway errors the body', async () => {
  function* failing() {
    yield Buffer.from('ab');
    throw new StatusError(500, 'the disk went away');
  }
  const headers = { 'Content-Type': 'application/pdf' };
  const { ask, caller } = await open((_ctx, sender) =>
    sender.stream((out) => out.sendArraySection('file', [], failing()), { headers }),
  );
  const response = await ask();
  expect(response.status).toBe(200);
  await expect(response.arrayBuffer()).rejects.toThrow('cut off');
  expect(caller.errors).toHaveLength(1);
});

test('a body that fails, or that middleware has read, reaches no handler', async () => {
  const handler = vi.fn();
  const { ask, handle } = await open(handler);
  const body = new ReadableStream({ pull: (controller) => controller.error(new Error('reset')) });
  expect((await ask({ method: 'POST', body, duplex: 'half' })).status).toBe(400);
  const used = new Request('http://shop.example/api/q/0', { method: 'POST', body: '{}' });
  await used.json();
  expect(await (await handle(used)).text()).toContain('middleware has read the body');
  expect(handler).not.toHaveBeenCalled();
  await expect(handle({ req: {} })).rejects.toThrow('takes a Request');
});

describe('with the default times', () => {
  useFakeClock();

  test.each([
    ['a silent handler', {}, 504, 30_000],
    ['a discarded call that never ends', { 'Discard-Response': 'yes' }, 201, 600_000],
  ])('%s is given up', async (_name, headers, status, expectedMs) => {
    const ended = event();
    const handler = async (ctx, sender) => {
      ended.resolve(aborted(ctx.signal));
      const out = status === 201 && sender.sendParallelResponse2();
      while (out && !ctx.signal.aborted) await delay(20_000, out.objectSection('tick', [], 1));
    };
    const { caller } = await openPair(Array(2).fill(createMemoryConnection()), handler);
    const response = createFetchHandler(caller)(new Request('http://127.0.0.1/api/q/0/r', { headers }));
    const { ms } = await timed(ended, 2 * expectedMs);
    expect((await response).status).toBe(status);
    expect(ms / expectedMs).toBeCloseTo(1, 1);
  });

  test("a contract's stream may be quiet for long", async () => {
    const { client, serve } = await openScripted('HTTP', { list: stream() });
    await serve({
      async *list() {
        yield 1;
        yield delay(100_000, 2);
      },
    });
    expect((await timed(read(client.list()))).value).toEqual({ items: [1, 2] });
  });
});
