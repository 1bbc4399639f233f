import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { Agent } from 'node:http';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createGateway } from '../../src/http/index.js';
import { startServer } from '../../src/http/node/server.js';
import { StatusError } from '../../src/index.js';
import { MODES, openPair, ownServer, sharedServer } from '../support/harness.js';
import { adapter, begin, hastenHeartbeats, listen, openGateway, read, send } from '../support/http.js';
import { aborted, event, reaches, streaming } from '../support/streams.js';

const server = sharedServer();

const echo = (_ctx, sender, request) => sender.sendJson({ body: request.text(), extra: request.extra });
const dial = (url) => connect({ port: Number(new URL(url).port), host: '127.0.0.1', allowHalfOpen: true });

describe('server-sent events from a handler that thinks', () => {
  const SSE = { headers: { Accept: 'text/event-stream' } };

  /** The text of an answer whose handler goes on each time a heartbeat has arrived. */
  async function listenTo(handlerWith, mode = {}) {
    hastenHeartbeats();
    let heard = event();
    const { open } = await openGateway(
      server,
      handlerWith(() => (heard = event())),
      {},
      mode,
    );
    let all = '';
    for await (const chunk of await open(SSE)) if ((all += chunk).endsWith(':\n\n')) heard.resolve();
    return all.replace(/(^:\n\n)+/gm, '~');
  }

  test.each(Object.keys(MODES))('carry comments before and between elements, in %s mode', async (mode) => {
    const handlerWith = (heartbeat) =>
      streaming(async function* () {
        for (const row of [1, 2]) yield await heartbeat().then(() => row);
      });
    expect(await listenTo(handlerWith, MODES[mode])).toMatch(
      /^~event: section.*1\}\n\n~event: element.*2\}.*event: end/s,
    );
  });

  test('carry a single response that comes after a comment', async () => {
    const handlerWith = (heartbeat) => (_ctx, sender) => heartbeat().then(() => sender.sendJson(7));
    expect(await listenTo(handlerWith)).toMatch(/^~event: section.*\{"element":7\}\n\nevent: end/s);
  });

  test('carry a refusal that comes after a comment', async () => {
    const handlerWith = (heartbeat) => () =>
      heartbeat().then(() => Promise.reject(new StatusError(404, 'no such')));
    expect(await listenTo(handlerWith)).toMatch(/^~event: error\ndata: \{"error":\{"status":404,.*no such/);
  });
});

// A fetch handler never sees the connection.
describe.skipIf(adapter.isFetch)('a client that stops sending after its request', () => {
  test.each(['1.0', '1.1'])('gets its answer over HTTP/%s', async (version) => {
    const { url } = await openGateway(server, echo);
    const answer = await text(
      dial(url).end(`POST /api/q/0 HTTP/${version}\r\nHost: a\r\nContent-Length: 2\r\n\r\nhi`),
    );
    expect(answer).toMatch(/HTTP\/1.1 200 OK.*"body":"hi"/s);
  });

  test('gets a slow stream whole, after an interim response', async () => {
    const go = event();
    const { url } = await openGateway(server, (...given) => go.then(() => streaming(() => [1, 2])(...given)));
    const socket = dial(url).end('GET /api/q/0 HTTP/1.1\r\nHost: a\r\n\r\n');
    await once(socket, 'readable');
    go.resolve();
    expect(await text(socket)).toMatch(/^HTTP\/1.1 102 .*200 OK.*\[1.*2.*\r\n0\r\n\r\n$/s);
  });

  test('cancels the handler if it has in fact gone, and the server keeps its own setting', async () => {
    const signal = event();
    const { caller } = await openPair(server, (ctx) => signal.resolve(ctx.signal));
    const http = await listen(createGateway(caller, { idleTimeout: Infinity }));
    const socket = dial(http.url).end('GET /api/q/0 HTTP/1.1\r\nHost: a\r\n\r\n');
    await signal;
    socket.destroy();
    expect(await aborted(await signal)).toMatchObject({ code: 'NO_CONSUMER' });
    expect(http.httpAllowHalfOpen).toBe(false);
  });
});

describe('the server of the command', () => {
  async function start(options?) {
    const { caller } = await openPair(server, echo);
    const running = await startServer(createGateway(caller, options), { host: '127.0.0.1', port: 0 });
    onTestFinished(() => running.stop());
    return running.url;
  }

  /** The number of times that the body was asked for, and the status. */
  async function offer(url, headers) {
    const options = { method: 'POST', headers: { Expect: '100-continue', 'Content-Length': 2, ...headers } };
    const { outgoing, response } = begin(url, '/api/q/0', options);
    const asked = vi.fn(() => outgoing.end('hi'));
    outgoing.on('continue', asked);
    const { status } = await read(await response);
    return [asked.mock.calls.length, status];
  }

  test('asks for a body only when it is authorized and not too large', async () => {
    const url = await start({ authorize: ({ headers }) => headers.authorization === 'ok' });
    expect(await offer(url, {})).toEqual([0, 403]);
    expect(await offer(url, { authorization: 'ok', 'Content-Length': 1e9 })).toEqual([0, 413]);
    expect(await offer(url, { authorization: 'ok' })).toEqual([1, 200]);
  });

  test('a server that asks by itself is not repeated', async () => {
    expect(await offer((await openGateway(server, echo)).url, {})).toEqual([1, 200]);
  });

  test('keeps an idle connection for longer than a load balancer does', async () => {
    const { headers } = await send(await start(), '/api/check', { headers: { connection: 'keep-alive' } });
    expect(headers['keep-alive']).toBe('timeout=75');
  });
});

test('without NATS the gateway is alive but not ready, and holds only so many discarded requests', async () => {
  const own = await ownServer();
  const limits = { maxBufferedBytes: 100_000 };
  const { send, caller } = await openGateway(own, echo, { authorize: (_, target) => !!target }, { limits });
  const statuses = () =>
    Promise.all(
      ['check', 'check/', 'ready', 'ready/'].map(async (path) => (await send({}, `/api/${path}`)).status),
    );
  expect(await statuses()).toEqual([200, 200, 200, 200]);
  await own.stop();
  await reaches(caller, 'disconnected');
  expect(await statuses()).toEqual([200, 200, 503, 503]);
  const discarded = { method: 'POST', headers: { 'Discard-Response': 'yes' }, body: Buffer.alloc(60_000) };
  expect([(await send(discarded)).status, (await send(discarded)).status]).toEqual([201, 503]);
});

test('the request has the Host member of the Go router', async () => {
  const { send } = await openGateway(server, echo);
  expect((await send({ headers: { host: 'shop.example:81' } })).json().extra).toEqual({
    Host: 'shop.example:81',
  });
});

test('Connection names headers between any blanks, and only whole names', async () => {
  const { send } = await openGateway(server, (_ctx, sender, { header }) =>
    sender.sendJson(Object.keys(header)),
  );
  const connection = `x-a${' '.repeat(5000)},\t X-B,,x-c${' '.repeat(5000)}d`;
  expect((await send({ headers: { connection, 'x-a': 1, 'x-b': 1, 'x-c': 1 } })).json()).toEqual([
    'Host',
    'X-C',
  ]);
});

test('a body that comes byte by byte arrives whole', async () => {
  const { url } = await openGateway(server, echo);
  const body = 'abcdefg'.repeat(1000);
  const chunks = [...body].map((letter) => `1\r\n${letter}\r\n`).join('');
  const head = 'POST /api/q/0 HTTP/1.1\r\nHost: a\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n';
  const socket = dial(url);
  socket.write(`${head}${chunks}0\r\n\r\n`);
  expect(await text(socket)).toContain(`"${body}"`);
});

test('what authorize enters stays out of later requests, and what middleware has set reaches it', async () => {
  const [user, trace, seen] = [new AsyncLocalStorage(), new AsyncLocalStorage(), []];
  const { caller } = await openPair(server, echo);
  const gateway = createGateway(caller, {
    authorize({ headers }) {
      if (headers.authorization) user.enterWith(headers.authorization);
      seen.push([user.getStore(), trace.getStore()]);
      return true;
    },
  });
  const { url } = await listen((request, response) => trace.run('traced', gateway, request, response));
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  for (const headers of [{ authorization: 'alice' }, {}]) await send(url, '/api/q/0', { agent, headers });
  expect(seen).toEqual([
    ['alice', 'traced'],
    [undefined, 'traced'],
  ]);
});

test('reported errors say which queue they are about', async () => {
  const onError = vi.fn();
  const authorize = (_request, { resource }) => resource !== 'bug' || Promise.reject(new Error('bug'));
  const refuse = () => Promise.reject(new StatusError(409, 'clash'));
  const { send, gateway } = await openGateway(server, refuse, { authorize }, { caller: { onError } });
  await send({}, '/api/q/1/bug');
  await send({ headers: { 'Discard-Response': 'yes' } }, '/api/q/6/work');
  await gateway.close();
  expect(onError.mock.calls).toMatchObject([
    [{ message: 'bug' }, { queue: 'q' }],
    [{ status: 409, queue: 'q', partition: 2, resource: 'work' }, { subject: 'q2' }],
  ]);
});
