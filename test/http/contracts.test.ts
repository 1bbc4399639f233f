import { once } from 'node:events';
import { connect } from 'node:net';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { z } from 'zod';
import { readCursor, writeCursor } from '../../src/contract/http/wire.js';
import { bytes, defineContract, stream, unary } from '../../src/contract/index.js';
import { createGateway } from '../../src/http/index.js';
import { StatusError } from '../../src/index.js';
import { openBus, sharedServer } from '../support/harness.js';
import { begin, open, openContractGateway, read, send } from '../support/http.js';
import { aborted, event, range } from '../support/streams.js';

const server = sharedServer();

const Ref = z.object({ id: z.number() });
const errors = { GONE: { status: 410, data: Ref } };
const METHODS = {
  get: unary({ input: Ref, idempotent: true, errors }),
  place: unary({ input: z.object({ shop: z.number() }), key: ({ shop }) => shop }),
  nothing: unary(),
  '7/seven': unary(),
  list: stream({ item: Ref, cursor: ({ id }) => id, errors }),
  once: stream({ idempotent: true }),
  report: stream({ sections: { head: Ref, blob: bytes } }),
};

function start(options?, overrides = {}) {
  const handlers = {
    get: ({ id }, ctx) =>
      id > 0
        ? { id, user: ctx.headers.get('x-user'), trace: ctx.headers.get('traceparent') }
        : Promise.reject(ctx.error('GONE', { id })),
    place: (_input, ctx) => String(ctx.wsid),
    nothing() {},
    '7/seven': () => 7,
    *list(input, ctx) {
      yield* range(3, 1)
        .slice(ctx.cursor)
        .map((id) => ({ id }));
      if (input?.fail) throw ctx.error('GONE', { id: 4 });
    },
    once: () => ['a', null],
    report: () => [
      { section: 'head', value: { id: 1 } },
      { section: 'blob', value: Uint8Array.of(49) },
    ],
    ...overrides,
  };
  return openContractGateway(server, METHODS, handlers, options);
}

const outcome = ({ status, json }) => [status, json().error.code];
const events = (id?) => ({ headers: { Accept: 'text/event-stream', ...(id && { 'Last-Event-ID': id }) } });
const input = (value) => `?input=${encodeURIComponent(JSON.stringify(value))}`;
const GONE = '{"error":{"code":"GONE","status":410,"message":"GONE","data":{"id":4}}}';

describe('a unary method', () => {
  test('takes JSON by POST, by GET if it is idempotent, and gets the headers', async () => {
    const { send, post } = await start();
    expect((await post('get', '{"id":7}', { 'X-User': 'ann', traceparent: '00-a-b-01' })).json()).toEqual({
      id: 7,
      user: 'ann',
      trace: '00-a-b-01',
    });
    expect((await send(`get${input({ id: 8 })}`)).json().id).toBe(8);
    expect(await post('nothing')).toMatchObject({ status: 204, text: '' });
    expect(await send(`place${input({ shop: 1 })}`)).toMatchObject({
      status: 405,
      headers: { allow: 'POST' },
    });
  });

  test('fails in one shape', async () => {
    const { send, post, gateway, host } = await start(
      {},
      { nothing: () => Promise.reject(new Error('secret')) },
    );
    expect((await post('get', '{"id":0}')).json()).toEqual({
      error: { code: 'GONE', status: 410, message: 'GONE', data: { id: 0 } },
    });
    for (const path of ['get', 'place'])
      expect((await post(path, '{"shop":[]}')).json().error).toMatchObject({
        code: 'INVALID_INPUT',
        data: { issues: [{ path: [expect.any(String)] }] },
      });
    expect((await post('get', Buffer.from('"\xe9"', 'latin1'))).json().error.message).toContain('UTF-8');
    expect((await post('nothing')).json()).toEqual({
      error: { code: 'INTERNAL', status: 500, message: 'internal error' },
    });
    expect(host.errors).toMatchObject([{ message: 'secret' }]);
    const refusals = [
      [post('get', '{'), 400, 'INVALID_INPUT'],
      [send('get?input=1&input=2'), 400, 'BAD_REQUEST'],
      [send('get?input=%ff'), 400, 'BAD_REQUEST'],
      [post('get?input=1'), 400, 'BAD_REQUEST'],
      [post('get?wsid=x'), 400, 'BAD_REQUEST'],
      [post('get?timeout=0'), 400, 'BAD_REQUEST'],
      [post('get?cursor=1'), 400, 'INVALID_INPUT'],
      [post('constructor'), 404, 'UNKNOWN_METHOD'],
      [post('get', undefined, { 'Content-Length': 1e9 }), 413, 'TOO_LARGE'],
    ];
    for (const [answer, ...expected] of refusals) expect(outcome(await answer)).toEqual(expected);
    await gateway.close({ graceMs: 0 });
    expect(outcome(await post('get'))).toEqual([503, 'SHUTTING_DOWN']);
  });

  test('input that gives no key is the fault of the client, also if no schema refuses it', async () => {
    const key = ({ shop }) => shop;
    const methods = { place: unary({ key }), list: stream({ key }) };
    const { post, caller } = await openContractGateway(server, methods);
    for (const name of Object.keys(methods))
      for (const body of [undefined, '{}', '{"shop":1.5}'])
        expect(outcome(await post(name, body))).toEqual([400, 'INVALID_INPUT']);
    expect(caller.errors).toEqual([]);
  });

  test('keeps the digits of long numbers, both ways', async () => {
    const { host, post, service } = await start();
    await service.stop();
    await host.serve({
      queue: 'q',
      handler: (_ctx, sender, { body }) => sender.sendResponse({ statusCode: 200, data: body }),
    });
    expect((await post('get', '{"id":9007199254740993}')).text).toBe('{"id":9007199254740993}');
  });

  test('a failure of the bus keeps its code, and names no subject', async () => {
    const { post, service } = await start({}, { nothing: (_input, ctx) => aborted(ctx.signal) });
    expect(outcome(await post('nothing?timeout=50'))).toEqual([504, 'TIMEOUT']);
    await service.stop();
    expect((await post('nothing?retry=false')).json().error).toEqual({
      code: 'NO_RESPONDERS',
      status: 503,
      message: 'nobody serves this partition of the queue',
    });
  });
});

describe('a stream', () => {
  test('is NDJSON by default, with cursors, sections and an ending', async () => {
    const { send, post } = await start();
    expect(await send('list?cursor=2')).toMatchObject({
      headers: { 'content-type': 'application/x-ndjson' },
      text: '{"item":{"id":3},"cursor":3}\n{"end":true}\n',
    });
    expect((await post('list?cursor=2', '{"fail":true}')).text).toBe(
      `{"item":{"id":3},"cursor":3}\n${GONE}\n`,
    );
    expect(await post('list?cursor=3', '{"fail":true}')).toMatchObject({ status: 410, text: GONE });
    expect((await post('report')).text).toBe(
      '{"item":{"section":"head","value":{"id":1}}}\n{"item":{"section":"blob","value":{"$base64":"MQ=="}}}\n{"end":true}\n',
    );
  });

  test('as events goes on after Last-Event-ID, and is not run again after its end or its error', async () => {
    const { send } = await start();
    expect((await send('list?cursor=1', events('2'))).text).toBe(
      'retry: 1000\nid: 3\ndata: {"id":3}\n\nevent: end\nid: $end\ndata: {"end":true}\n\n',
    );
    expect((await send(`list${input({ fail: true })}`, events())).text).toContain(
      `event: error\nid: $end\ndata: ${GONE}`,
    );
    expect(await send('list', events('$end'))).toMatchObject({
      status: 204,
      headers: { 'cache-control': 'no-store' },
    });
    expect(outcome(await send('list', events('"')))).toEqual([400, 'INVALID_INPUT']);
  });

  test('without a cursor is never repeated for an EventSource', async () => {
    const { send } = await start();
    expect((await send('once', events())).text).toContain('id: $begun\ndata: "a"\n\ndata: null\n\n');
    expect((await send('once', events('$begun'))).text).toMatch(
      /^retry: 1000\nevent: error\nid: \$end\n.*RESUME_FAILED.*\n\n$/,
    );
  });

  test('tells an EventSource to come back to a gateway that is closing', async () => {
    async function* list(_input, ctx) {
      yield { id: 1 };
      await aborted(ctx.signal);
    }
    const { url, send, gateway } = await start({}, { list });
    const response = await open(url, '/api/q/list', events());
    await gateway.close({ graceMs: 0 });
    expect((await read(response)).text).toMatch(/id: 1\n.*\n\nevent: error\ndata: .*"CLOSED"/);
    expect(await send('list', events('1'))).toMatchObject({
      status: 200,
      text: expect.stringMatching(/error\ndata: .*SHUTTING_DOWN/),
    });
  });

  test('any cursor survives as an event id', () => {
    const awkward = fc.constantFrom('', '7', '1e+21', ' a', 'a ', '"a"', '$end', 'a\nid: 1', '\0', '\ud800');
    const cursors = fc.oneof(
      awkward,
      fc.string(),
      fc.string({ unit: 'binary' }),
      fc.double({ noNaN: true, noDefaultInfinity: true }),
    );
    const property = fc.property(cursors, (cursor) => {
      const id = writeCursor(cursor);
      return /^[!-#%-~]([ -~]*[!-~])?$/.test(id) && readCursor(id) === cursor;
    });
    fc.assert(property, { seed: 17, numRuns: 2000 });
    expect([7, 'a/b c', '7'].map(writeCursor)).toEqual(['7', 'a/b c', '"7"']);
  });

  test('a client that leaves cancels the handler', async () => {
    const signal = event();
    const { url, caller, gateway } = await start(
      {},
      { list: (_input, ctx) => (signal.resolve(ctx.signal), aborted(ctx.signal).then(() => [])) },
    );
    const { outgoing } = begin(url, '/api/q/list');
    outgoing.end();
    await signal;
    outgoing.destroy();
    await aborted(await signal);
    await gateway.close({ graceMs: Infinity });
    expect(caller.errors).toEqual([]);
  });

  test('a proxy that gives up on a GET over HTTP/1.0 cancels the handler', async () => {
    const signal = event();
    const { url } = await start(
      {},
      { list: (_input, ctx) => (signal.resolve(ctx.signal), aborted(ctx.signal).then(() => [])) },
    );
    const socket = connect(Number(new URL(url).port), '127.0.0.1');
    socket.write('GET /api/q/list HTTP/1.0\r\n\r\n');
    await signal;
    await once(socket.setTimeout(700), 'timeout');
    socket.destroy();
    expect(await aborted(await signal)).toMatchObject({ code: 'NO_CONSUMER' });
  });
});

test('a number after the queue is always a WSID', async () => {
  const { post, url } = await start();
  expect((await post('7/seven')).json().error.message).toContain('"seven"');
  expect((await post('7%2Fseven')).json()).toBe(7);
  expect((await post('5/place', '{"shop":1}')).json()).toBe('5');
  expect((await post('x/y')).json()).toMatchObject({
    status: 400,
    errorDescription: expect.stringContaining('WSID'),
  });
  expect((await send(url, '/api/openapi.json')).status).toBe(400);
});

describe('authorize', () => {
  test('sees the method and the wsid that the call will have, and may say who is calling', async () => {
    const authorize = vi.fn(({ headers }, target) => ((headers['x-user'] = 'ann'), target.wsid !== 8n));
    const { post, client } = await start({ authorize });
    expect((await post('place?a=b', '{"shop":7}')).json()).toBe('7');
    expect(authorize.mock.calls[0][1]).toEqual({
      method: 'POST',
      queueId: 'q',
      wsid: 7n,
      resource: 'place',
      query: { a: ['b'] },
    });
    expect(outcome(await post('place', '{"shop":8}'))).toEqual([403, 'FORBIDDEN']);
    await expect(client.place({ shop: 8 })).rejects.toMatchObject({ status: 403 });
    expect((await post('get', '{"id":1}', { 'x-user': 'root', connection: 'x-user' })).json().user).toBe(
      'ann',
    );
  });

  test.each([
    [() => false, 403],
    [() => 'yes', 403],
    [() => undefined, 403],
    [() => Promise.reject(new StatusError(401, 'log in')), 401],
    [() => Promise.reject(new Error('bug')), 500],
  ])('that does not say true keeps everything closed: %#', async (authorize, status) => {
    const run = vi.fn();
    const {
      url,
      post,
      send: get,
    } = await start({ authorize, openapi: true }, { get: run, place: run, list: run });
    const unfinished = begin(url, '/api/q/get', { method: 'POST' });
    unfinished.outgoing.write('{');
    const answers = await Promise.all([
      unfinished.response.then(read),
      send(url, '/api/openapi.json'),
      ...['get', 'place', 'list', 'unknown'].flatMap((path) => [
        post(path, '{"id":1,"shop":1}'),
        post(path, '{'),
        get(path),
      ]),
      get('list', events('$end')),
    ]);
    expect([new Set(answers.map((answer) => answer.status)), run.mock.calls]).toEqual([
      new Set([status]),
      [],
    ]);
  });
});

test('contracts that do not fit are refused', async () => {
  const bus = await openBus({ servers: server.url });
  const contract = (queue, partitions = 4) => defineContract({ queue, partitions, methods: {} });
  for (const [options, text] of [
    [{ contracts: contract('q') }, 'must be an array'],
    [{ contracts: [{ queue: 'q' }] }, 'defineContract'],
    [{ contracts: [contract('other')] }, 'unknown queue'],
    [{ contracts: [contract('q', 5)] }, '4 partitions on the bus and 5'],
    [{ contracts: [contract('q'), contract('q')] }, 'two contracts'],
    [{ openapi: true }, 'there are none'],
    [{ contracts: [contract('q')], openapi: 'yes' }, 'openapi must be'],
    [{ maxUploadBytes: -1 }, 'maxUploadBytes'],
  ])
    expect(() => createGateway(bus, options)).toThrow(text);
});
