import { describe, expect, test } from 'vitest';
import { formatAck, jsonEndpoint, parseAck, readServiceError, StatusError } from '../../src/index.js';
import { openBus, openClient, ownServer, sharedServer } from '../support/harness.js';
import { event } from '../support/streams.js';

const server = sharedServer({ config: 'jetstream { store_dir: "." }' });
const type = 'com.acme.v1.price_response';

async function openEndpoint(handler) {
  const bus = await openBus({ servers: server.url });
  await (await bus.addService({ name: 'prices', version: '1.0.0' })).addEndpoint('price', handler);
  return bus;
}

describe('jsonEndpoint', () => {
  test.each([
    ['', { got: {} }],
    [' \r\n', { got: {} }],
    ['\ufeff{"sku":"é"}', { got: { sku: 'é' } }],
    ['{', { error: { code: 400, description: expect.stringMatching(/not JSON/) } }],
    ['[]', { error: { code: 400, description: 'the request is not a JSON object' } }],
    ['null', { error: { code: 400, description: 'the request is not a JSON object' } }],
  ])('answers the body %j', async (body, expected) => {
    await openEndpoint(jsonEndpoint(type, (got) => ({ got })));
    const reply = await (await openClient(server)).request('price', body);
    expect(reply.json()).toEqual({ type, ...expected });
    expect(readServiceError(reply)).toEqual(expected.error);
  });

  test.each([
    ['nothing', undefined, {}],
    ['a type of its own', { type: 'other', cents: 1 }, { cents: 1 }],
    ['an object with toJSON', { cost: 'secret', toJSON: () => ({ cents: 1 }) }, { cents: 1 }],
  ])('a handler may return %s', async (_name, result, members) => {
    const bus = await openEndpoint(jsonEndpoint(type, async () => result));
    expect(await bus.requestJson('price')).toEqual({ type, ...members });
  });

  test.each([
    ['throws a StatusError', () => Promise.reject(new StatusError(404, 'no such sku')), 404, 'no such sku'],
    [
      'throws a long one',
      () => Promise.reject(new StatusError(400, 'x'.repeat(2 << 20))),
      400,
      'x'.repeat(1024),
    ],
    ['throws anything else', () => JSON.parse('secret'), 500, 'internal error'],
    ['returns an array', () => [1], 500, 'internal error'],
    ['returns a Map', () => new Map([['a', 1]]), 500, 'internal error'],
    ['returns a bigint', () => ({ cents: 1n }), 500, 'internal error'],
    ['returns an error member', () => ({ error: 'none' }), 500, 'internal error'],
  ])('a handler that %s gives the same type with an error', async (_name, handler, code, description) => {
    const bus = await openEndpoint(jsonEndpoint(type, handler));
    expect((await (await openClient(server)).request('price')).json()).toEqual({
      type,
      error: { code, description },
    });
    expect(bus.errors).toHaveLength(code === 500 ? 1 : 0);
    await expect(bus.requestJson('price')).rejects.toMatchObject({
      code: 'REMOTE',
      status: code,
      message: description,
    });
  });
});

describe('requestJson', () => {
  test('manages a stream through the JetStream API of a real server', async () => {
    const bus = await openBus({ servers: server.url });
    expect(await bus.requestJson('$JS.API.STREAM.CREATE.S', { name: 'S', storage: 'memory' })).toMatchObject({
      type: 'io.nats.jetstream.api.v1.stream_create_response',
      config: { name: 'S' },
    });
    expect(await bus.requestJson('$JS.API.STREAM.NAMES')).toMatchObject({
      total: 1,
      offset: 0,
      streams: ['S'],
    });
    expect(await bus.requestJson('$JS.API.STREAM.DELETE.S')).toMatchObject({ success: true });
    await expect(bus.requestJson('$JS.API.STREAM.INFO.S')).rejects.toMatchObject({
      code: 'REMOTE',
      status: 404,
      message: 'stream not found',
      cause: { err_code: 10059 },
    });
  });

  test.each(['', 'text', '[]', '{"cents":1}'])('the reply %j is MALFORMED', async (reply) => {
    const bus = await openEndpoint((message) => message.respond(reply));
    await expect(bus.requestJson('price')).rejects.toMatchObject({ code: 'MALFORMED' });
  });

  test('an error in the headers alone is REMOTE', async () => {
    const bus = await openEndpoint((message) => message.respondError(429, 'slow down'));
    await expect(bus.requestJson('price')).rejects.toMatchObject({
      code: 'REMOTE',
      status: 429,
      message: 'slow down',
    });
  });

  test('every other failure has its code', async () => {
    const heard = event();
    const bus = await openEndpoint(heard.resolve);
    const codeOf = (...args) => bus.requestJson(...args).catch((error) => error.code);
    const abort = new AbortController();
    const cancelled = codeOf('price', {}, { signal: abort.signal });
    await heard;
    abort.abort();
    expect(await cancelled).toBe('CANCELLED');
    expect(await codeOf('price', {}, 20)).toBe('TIMEOUT');
    expect(await codeOf('nobody')).toBe('NO_RESPONDERS');
    expect(await codeOf('price', { text: 'x'.repeat(2 << 20) })).toBe('TOO_LARGE');
    for (const args of [
      ['a b'],
      ['a.*'],
      ['price', []],
      ['price', new Map()],
      ['price', Buffer.from('{}')],
      ['price', { a: 1n }],
    ])
      expect(await codeOf(...args)).toBe('INVALID_ARGUMENT');
    const pending = codeOf('price', {}, Infinity);
    await bus.close({ graceMs: 0 });
    expect([await pending, await codeOf('price')]).toEqual(['CLOSED', 'CLOSED']);
  });

  test.each(['publish', 'subscribe'])(
    'a user who may not %s gets PERMISSION each time',
    async (operation) => {
      const user = `user: u, password: p, permissions: { ${operation}: { deny: ">" } }`;
      const { port } = await ownServer({ config: `authorization { users: [{ ${user} }] }` });
      const bus = await openBus({ servers: `u:p@127.0.0.1:${port}` });
      for (let turn = 0; turn < 2; turn++)
        await expect(bus.requestJson('price')).rejects.toMatchObject({ code: 'PERMISSION' });
    },
  );
});

describe('acknowledgements', () => {
  test.each([
    [true, {}, '+OK'],
    [false, {}, '-ERR'],
    [true, { id: '7', seq: '2' }, '+OK "id=7&seq=2"'],
    [false, { reason: 'a "b"\n&é+' }, '-ERR "reason=a+%22b%22%0A%26%C3%A9%2B"'],
  ])('%s with %j is %s', (ok, params, text) => {
    expect([formatAck(ok, params), formatAck(ok, new URLSearchParams(params))]).toEqual([text, text]);
    for (const reply of [text, `${text}\r\n`, Buffer.from(text)]) {
      const ack = parseAck(reply);
      expect([ack.ok, Object.fromEntries(ack.params)]).toEqual([ok, params]);
    }
  });

  test.each(['', 'OK', '+OKAY', '+OK a=1', '+OK "a=1', '+OK "a" x', '{}'])('%j is MALFORMED', (text) => {
    expect(() => parseAck(text)).toThrow(expect.objectContaining({ code: 'MALFORMED' }));
  });

  test('a wrong argument is refused, never written as +OK', () => {
    for (const attempt of [
      () => formatAck({ reason: 'no' }),
      () => formatAck(true, { id: undefined }),
      () => parseAck({}),
    ])
      expect(attempt).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' }));
  });
});
