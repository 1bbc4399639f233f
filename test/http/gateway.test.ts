import { once } from 'node:events';
import express from 'express';
import { describe, expect, test, vi } from 'vitest';
import { createGateway } from '../../src/http/index.js';
import { StatusError } from '../../src/index.js';
import { openBus, openPair, ownServer, sharedServer } from '../support/harness.js';
import { adapter, begin, listen, openGateway, read, repeated, send } from '../support/http.js';
import { aborted, event, hex, range, streaming } from '../support/streams.js';

const server = sharedServer();

const echo = (_ctx, sender, request) =>
  sender.sendJson({ ...request, wsid: String(request.wsid), body: hex(request.body) });

function failure(status, text) {
  return { status, errorDescription: expect.stringContaining(text) };
}

describe('requests', () => {
  test.each(['GET', 'POST', 'PUT', 'PATCH', 'DELETE'])('%s reaches the handler whole', async (method) => {
    const { send } = await openGateway(server, echo);
    const answer = await send(
      { method, body: Buffer.of(0, 255), headers: { 'content-length': 2, 'x-two': ['a, b', 'c'] } },
      '/api/q/9007199254740993/a/../b.c%20%C3%A9+?x=1&x=a+b%26=&flag&__proto__=p',
    );
    // A `Request` cannot hold it.
    if (adapter.isFetch && method === 'GET')
      return expect(answer.json()).toEqual(failure(400, 'body of a GET'));
    expect([answer.status, answer.headers['content-type']]).toEqual([200, 'application/json']);
    expect(answer.json()).toMatchObject({
      method,
      wsid: '9007199254740993',
      partitionNumber: 1,
      resource: adapter.isFetch ? 'b.c é+' : 'a/../b.c é+',
      header: { 'X-Two': repeated('a, b', 'c') },
      body: '00ff',
    });
    expect(answer.text).toContain('"query":{"x":["1","a b&="],"flag":[""],"__proto__":["p"]}');
  });

  test('hop-by-hop headers are dropped, and UTF-8 in the others is kept', async () => {
    const { send, url } = await openGateway(server, echo);
    const headers = {
      Connection: 'close, X-Hop',
      'X-Hop': '1',
      'Keep-Alive': 'timeout=1',
      TE: 'trailers',
      'Proxy-Authorization': 'Basic eA==',
      'Transfer-Encoding': 'chunked',
      'x-name': Buffer.from('Zoë').toString('latin1'),
    };
    const { header } = (await send({ method: 'POST', headers, body: Buffer.of(1) })).json();
    expect(header).toEqual({ Host: [new URL(url).host], 'X-Name': ['Zoë'] });
  });

  test('the check and the list of queues', async () => {
    const { send } = await openGateway(server, echo);
    expect((await send({ method: 'POST' }, '/api/check')).text).toBe('ok');
    expect((await send({}, '/api')).json()).toEqual(['q']);
    expect((await send({}, '/api/q/-1')).json()).toMatchObject({ resource: '', partitionNumber: 3 });
  });

  test.each([
    ['GET', '/api/q/x/r', 400, 'WSID'],
    ['GET', '/api/q', 400, 'WSID'],
    ['GET', '/api/q/1e3/r', 400, 'WSID'],
    ['GET', '/api/q/9223372036854775808/r', 400, 'WSID'],
    ['GET', '/api/q/1/%E0%A4%A', 400, 'percent-encoded'],
    ['GET', '/api/q/1/r?a=%FF', 400, 'percent-encoded'],
    ['GET', '/api/constructor/1/r', 404, 'unknown queue "constructor"'],
    ['GET', '/apiary/q/1/r', 404, '/api/<queue>'],
    ['OPTIONS', '/api/q/1/r', 405, 'GET, POST, PUT, PATCH, DELETE'],
    ['DELETE', '/api', 405, 'GET, POST'],
  ])('%s %s is a %i', async (method, path, status, text) => {
    const { send } = await openGateway(server, echo);
    const answer = await send({ method }, path);
    expect([answer.status, answer.json()]).toEqual([status, failure(status, text)]);
    expect(answer.headers.allow).toBe(status === 405 ? text : undefined);
  });

  test('a partition that nobody serves is a 503, and a silent handler a 504', async () => {
    const signal = event();
    const { send } = await openGateway(
      server,
      (ctx) => signal.resolve(ctx.signal),
      { idleTimeout: 500 },
      { serve: { parts: 2, currentPart: 1 } },
    );
    expect((await send({}, '/api/q/3/r')).json()).toEqual(failure(503, 'nobody serves'));
    expect((await send()).status).toBe(504);
    await aborted(await signal);
  });

  test('a body too large for the bus is refused while it is being sent', async () => {
    const { url, send } = await openGateway(
      await ownServer({ config: 'max_payload: 4096' }),
      (_ctx, sender) => sender.sendJson('taken'),
    );
    const declared = begin(url, '/api/q/0/r', { method: 'POST', headers: { 'Content-Length': 1e9 } });
    declared.outgoing.flushHeaders();
    const chunked = begin(url, '/api/q/0/r', { method: 'POST' });
    chunked.outgoing.write(Buffer.alloc(3073));
    for (const { response } of [declared, chunked]) {
      expect((await read(await response)).json()).toEqual(failure(413, '3072 bytes'));
    }
    for (const headers of [{}, { 'Discard-Response': 'yes' }]) {
      const answer = await send({ method: 'POST', headers, body: Buffer.alloc(3072) });
      expect(answer.json()).toEqual(failure(413, 'max_payload'));
    }
    const whole = await fetch(`${url}/api/q/0/r`, { method: 'POST', body: Buffer.alloc(20 << 20) });
    expect(whole.status).toBe(413);
    expect((await send({ method: 'POST', body: Buffer.alloc(2700) })).json()).toBe('taken');
  });

  test('Discard-Response answers 201 at once, and the request runs to its end', async () => {
    const [go, finished] = [event(), event()];
    const { send } = await openGateway(server, async (ctx, sender) => {
      await go;
      await streaming(() => range(5000).map(() => 'x'.repeat(1000)))(ctx, sender, undefined);
      finished.resolve(ctx.signal.aborted);
    });
    const answer = await send({ method: 'POST', headers: { 'Discard-Response': 'YES' } });
    expect([answer.status, answer.text]).toEqual([201, '']);
    go.resolve();
    expect(await finished).toBe(false);
  });

  test('a discarded request that fails is reported', async () => {
    const { send, service, caller } = await openGateway(server, echo);
    await service.stop();
    expect((await send({ headers: { 'Discard-Response': 'yes' } })).status).toBe(201);
    await vi.waitFor(() => expect(caller.errors).toMatchObject([{ code: 'NO_RESPONDERS' }]), 10_000);
  });

  test('a discarded request that is answered with an error is reported', async () => {
    const { send, gateway, caller } = await openGateway(server, (_ctx, sender, { resource }) => {
      if (resource === 'fail') throw new StatusError(503, 'too busy');
      return sender.sendJson(1);
    });
    for (const path of ['/api/q/0/work', '/api/q/0/fail'])
      await send({ headers: { 'Discard-Response': 'yes' } }, path);
    await gateway.close();
    expect(caller.errors).toMatchObject([
      { code: 'REMOTE', status: 503, message: expect.stringContaining('too busy') },
    ]);
  });
});

describe('single responses', () => {
  const answerWith = async (response, pairOptions?) =>
    (await openGateway(server, (_ctx, sender) => sender.sendResponse(response), {}, pairOptions)).send();

  test('status, type and bytes pass through', async () => {
    const answer = await answerWith({ statusCode: 418, contentType: 'a/b; c=d', data: Buffer.of(255, 0) });
    expect([answer.status, answer.headers['content-type'], hex(answer.bytes)]).toEqual([
      418,
      'a/b; c=d',
      'ff00',
    ]);
  });

  test('a 204 has no body', async () => {
    const empty = await answerWith({ statusCode: 204, data: 'null' });
    expect([empty.status, empty.text, empty.headers['content-length']]).toEqual([204, '', undefined]);
  });

  test.each([
    { statusCode: 0 },
    { statusCode: 101 },
    { statusCode: 600 },
    { statusCode: 200, contentType: 'text/plain\r\nSet-Cookie: a=1' },
    { statusCode: 200, contentType: 'text/日本' },
  ])('%j is a 502', async (response) => {
    const answer = await answerWith(response);
    expect([answer.status, answer.json()]).toEqual([502, failure(502, 'HTTP cannot carry')]);
  });

  test('one too large for the gateway is a 502, not a 413', async () => {
    const limits = { maxBufferedBytes: 1 << 20 };
    const answer = await answerWith({ statusCode: 200, data: Buffer.alloc(2 << 20) }, { caller: { limits } });
    expect(answer.json()).toEqual(failure(502, 'TOO_LARGE'));
  });
});

describe('authorize', () => {
  test('runs before the body is read or the queue is looked up', async () => {
    const authorize = vi.fn(async () => false);
    const { url, send } = await openGateway(server, echo, { authorize });
    const { outgoing, response } = begin(url, '/api/q/7/r?a=b', { method: 'PUT' });
    outgoing.write('never ends');
    expect((await response).statusCode).toBe(403);
    const target = { method: 'PUT', queueId: 'q', wsid: 7n, resource: 'r', query: { a: ['b'] } };
    expect(authorize.mock.calls[0][1]).toEqual(target);
    const statuses = ['/api/none/1', '/api', '/api/check'].map(async (path) => (await send({}, path)).status);
    expect(await Promise.all(statuses)).toEqual([403, 403, 200]);
  });

  test('may choose the status and pass on who is calling; its bugs stay private', async () => {
    const { send, caller } = await openGateway(server, echo, {
      authorize({ headers }, _target, response) {
        if (headers.authorization === 'bug') throw new Error('secret');
        if (headers.authorization === 'forgot') return undefined;
        headers['x-user'] = 'ann';
        if (headers.authorization) return true;
        response.setHeader('WWW-Authenticate', 'Bearer');
        throw new StatusError(401, 'log in');
      },
    });
    expect(await send()).toMatchObject({ status: 401, headers: { 'www-authenticate': 'Bearer' } });
    const as = (authorization) => send({ headers: { authorization, 'x-user': ['root', 'admin'] } });
    expect((await as('ok')).json().header['X-User']).toEqual(['ann']);
    expect((await as('forgot')).status).toBe(403);
    expect((await as('bug')).json()).toEqual({ status: 500, errorDescription: 'internal error' });
    expect(caller.errors).toMatchObject([{ message: 'secret' }]);
  });

  test('a client cannot use Connection to remove what the hook has set or checked', async () => {
    const { send } = await openGateway(server, echo, {
      authorize({ headers }) {
        headers['x-user'] = 'ann';
        return headers['x-shop'] === 'mine';
      },
    });
    const naming = (connection, more = {}) => send({ headers: { connection, 'x-shop': 'mine', ...more } });
    for (const more of [{}, { 'x-user': 'ann' }, { 'x-user': 'root' }])
      expect((await naming('X-User', more)).json().header['X-User']).toEqual(['ann']);
    expect((await naming('X-Shop')).status).toBe(403);
  });
});

describe('CORS', () => {
  const origin = 'https://app.example';
  const preflight = (from) => ({
    method: 'OPTIONS',
    headers: {
      Origin: from,
      'Access-Control-Request-Method': 'PUT',
      'Access-Control-Request-Headers': 'x-a',
    },
  });
  const granted = ({ headers }) => Object.keys(headers).filter((name) => name.startsWith('access-control'));

  test('is off by default', async () => {
    const { send } = await openGateway(server, echo);
    expect(granted(await send({ headers: { Origin: origin } }))).toEqual([]);
    expect(granted(await send(preflight(origin)))).toEqual([]);
  });

  test('admits listed origins only, to errors too, and preflights need no authorization', async () => {
    const cors = { origins: [origin], credentials: true };
    const { send } = await openGateway(server, echo, { cors, authorize: () => false });
    expect(await send(preflight(origin))).toMatchObject({
      status: 204,
      headers: { 'access-control-allow-origin': origin, 'access-control-allow-headers': 'x-a' },
    });
    expect(await send({ headers: { Origin: origin } })).toMatchObject({
      status: 403,
      headers: { 'access-control-allow-credentials': 'true', vary: 'Origin' },
    });
    expect(granted(await send(preflight('https://other.example')))).toEqual([]);
  });

  test('a page can read the 503 of a gateway that is closing', async () => {
    const { send, gateway } = await openGateway(server, echo, { cors: { origins: [origin] } });
    await gateway.close();
    expect((await send(preflight(origin))).status).toBe(204);
    expect(await send({ headers: { Origin: origin } })).toMatchObject({
      status: 503,
      headers: { 'access-control-allow-origin': origin },
    });
  });
});

describe('in Express', () => {
  test('a client cannot use Connection to remove a header that middleware has set', async () => {
    const { caller } = await openPair(server, echo);
    const logIn = (request, _response, next) => ((request.headers['x-user'] = 'ann'), next());
    const { url } = await listen(express().use(logIn, createGateway(caller)));
    const answer = await send(url, '/api/q/0', { headers: { connection: 'X-User' } });
    expect(answer.json().header['X-User']).toEqual(['ann']);
  });

  async function mount(arrange, options?) {
    const { caller } = await openPair(server, echo);
    const app = express();
    arrange(app, createGateway(caller, options));
    app.get('/other', (_request, response) => void response.send('next'));
    return (await listen(app)).url;
  }
  const post = { method: 'POST', headers: { 'Content-Type': 'application/json' }, body: '{}' };

  test('it serves under a mount path and passes other paths on', async () => {
    const root = await mount((app, gateway) => app.use(gateway));
    expect((await send(root, '/api/q/1/r', post)).json().body).toBe('7b7d');
    expect((await send(root, '/other')).text).toBe('next');
    const nested = await mount((app, gateway) => app.use('/bus', gateway), { prefix: '' });
    expect((await send(nested, '/bus/q/1/r')).json().resource).toBe('r');
  });

  test('a raw body is used, and a parsed one is a clear error', async () => {
    const raw = await mount((app, gateway) => app.use(express.raw({ type: '*/*' }), gateway));
    expect((await send(raw, '/api/q/1/r', post)).json().body).toBe('7b7d');
    const parsed = await mount((app, gateway) => app.use(express.json(), gateway));
    expect((await send(parsed, '/api/q/1/r', post)).json()).toEqual(failure(500, 'body parsers'));
    expect((await send(parsed, '/api/q/1/r', { ...post, body: '' })).json().body).toBe('');
  });
});

test('a client that leaves during its upload is no error, and nothing is sent', async () => {
  const [handler, arrived] = [vi.fn(), event()];
  const authorize = (request) => (arrived.resolve(request.socket), true);
  const { url, gateway, caller } = await openGateway(server, handler, { authorize });
  const { outgoing } = begin(url, '/api/q/0/r', { method: 'POST' });
  outgoing.write('half');
  const socket = await arrived;
  outgoing.destroy();
  await once(socket, 'close').catch(() => {});
  await gateway.close({ graceMs: Infinity });
  expect([handler.mock.calls, caller.errors]).toEqual([[], []]);
});

test.each([
  [{ origins: [] }, 'unknown key "origins"'],
  [{ prefix: 'api' }, 'prefix'],
  [{ timeout: 0 }, 'timeout'],
  [{ stallTimeout: NaN }, 'stallTimeout'],
  [{ authorize: true }, 'authorize'],
  [{ cors: { origins: 'https://a.example' } }, 'array'],
  [{ cors: { origins: ['https://a.example/'] } }, 'not an origin'],
  [{ cors: { origins: ['*'], credentials: true } }, 'listed origins'],
])('the options %j are refused', async (options, text) => {
  const bus = await openBus({ servers: server.url });
  expect(() => createGateway(bus, options)).toThrow(
    expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(text) }),
  );
});
