import { once } from 'node:events';
import { constants } from 'node:http2';
import { expect, test, vi } from 'vitest';
import { openPair, sharedServer } from '../support/harness.js';
import { listenHttp2, mountGateway, nodeTest, repeated } from '../support/http.js';
import { aborted, counting, event, range, streaming } from '../support/streams.js';

const server = sharedServer();

async function open(handler, options?) {
  const { caller } = await openPair(server, handler);
  const gateway = mountGateway(caller, options);
  return { caller, gateway, ...(await listenHttp2(gateway)) };
}

const echo = (_ctx, sender, request) => sender.sendJson([request.header, request.extra, request.text()]);

test('a request arrives with Host and without pseudo-headers', async () => {
  const { send } = await open(echo);
  const answer = await send({ ':method': 'POST', ':authority': 'shop.example', 'x-two': ['a', 'b'] }, 'hi');
  expect(JSON.parse(answer.text)).toEqual([
    { Host: ['shop.example'], 'X-Two': repeated('a', 'b') },
    { Host: 'shop.example' },
    'hi',
  ]);
});

test('many streams share a connection, with CORS', async () => {
  const { send } = await open(
    streaming(() => range(2000)),
    { cors: { origins: ['*'] } },
  );
  const answers = await Promise.all(range(12).map(() => send({ origin: 'https://a.example' })));
  for (const { headers, text } of answers) {
    expect(headers).toMatchObject({ ':status': 200, 'access-control-allow-origin': '*' });
    expect(JSON.parse(text).sections[0].elements).toEqual(range(2000));
  }
});

test('refusals have their status, and Node has nothing to warn of', async () => {
  const warn = vi.spyOn(process, 'emitWarning');
  const { send, gateway, caller } = await open(echo);
  const status = async (...given) => (await send(...given)).headers[':status'];
  expect(await status({ ':method': 'HEAD' })).toBe(405);
  expect(await status({ ':method': 'POST' }, Buffer.alloc(1 << 20))).toBe(413);
  await gateway.close({ graceMs: Infinity });
  expect(await status()).toBe(503);
  expect([warn.mock.calls, caller.errors]).toEqual([[], []]);
});

test.each(['leaves', 'stalls'])(
  'a client that %s cancels its handler and keeps its connection',
  async (how) => {
    const signal = event();
    const endless = streaming((ctx) => (signal.resolve(ctx.signal), counting(() => 'x'.repeat(1000))));
    const { request, send } = await open(endless, how === 'stalls' ? { stallTimeout: 300 } : {});
    const stream = request();
    await once(stream, 'response');
    if (how === 'leaves') stream.close(constants.NGHTTP2_CANCEL);
    await aborted(await signal);
    expect((await send({ ':path': '/api/check' })).text).toBe('ok');
  },
);

nodeTest()('a client that stalls is cut off also after a handler has been quiet for that long', async () => {
  const [signal, quiet] = [event(), event()];
  const late = streaming(async function* (ctx) {
    signal.resolve(ctx.signal);
    await quiet;
    yield* counting(() => 'x'.repeat(1000));
  });
  const authorize = (_request, _target, response) => (response.once('timeout', () => quiet.resolve()), true);
  const { request } = await open(late, { authorize, stallTimeout: 300, idleTimeout: Infinity });
  request();
  expect(await aborted(await signal)).toMatchObject({ code: 'NO_CONSUMER' });
});

test('a body that is reset halfway reaches no handler', async () => {
  const [handler, arrived] = [vi.fn(), event()];
  const { request, gateway, caller } = await open(handler, { authorize: () => (arrived.resolve(), true) });
  const stream = request({ ':method': 'POST' });
  stream.write('half');
  await arrived;
  stream.destroy();
  await gateway.close({ graceMs: Infinity });
  expect([handler.mock.calls, caller.errors]).toEqual([[], []]);
});

nodeTest()('100 Continue waits for authorize', async () => {
  const { request, http2, gateway } = await open(echo, { authorize: ({ headers }) => 'x-ok' in headers });
  http2.on('checkContinue', gateway);
  for (const [headers, outcome] of [
    [{}, [0, 403]],
    [{ 'x-ok': '1' }, [1, 200]],
  ]) {
    const stream = request({ ':method': 'POST', expect: '100-continue', ...headers });
    const asked = vi.fn(() => stream.end('hi'));
    const [answer] = await once(stream.on('continue', asked), 'response');
    expect([asked.mock.calls.length, answer[':status']]).toEqual(outcome);
  }
});
