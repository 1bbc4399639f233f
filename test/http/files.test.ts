import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import express from 'express';
import { describe, expect, test, vi } from 'vitest';
import { bytes, stream, unary } from '../../src/contract/index.js';
import { createGateway } from '../../src/http/index.js';
import { StatusError } from '../../src/index.js';
import { failure, read as readItems } from '../contract/support.js';
import { openPair, sharedServer } from '../support/harness.js';
import {
  begin,
  listen,
  listenHttp2,
  nodeTest,
  open,
  openContractGateway,
  openGateway,
  read,
  send,
} from '../support/http.js';
import { aborted, counting, event, range } from '../support/streams.js';

const server = sharedServer();

const PIECES = range(48).map((index) => Buffer.alloc(65_536, index * 5));
const FILE = Buffer.concat(PIECES);
const PDF = { 'Content-Type': 'application/pdf', 'Content-Disposition': 'attachment; filename="a.pdf"' };

async function digest(chunks) {
  const hash = createHash('sha1');
  for await (const chunk of chunks) hash.update(chunk);
  return hash.digest('hex');
}

const sending = (headers, source) => (ctx, sender) =>
  sender.stream((out) => out.sendArraySection('file', [], source(ctx)), { headers });

describe('a download', () => {
  test.each([{}, { 'Content-Length': String(FILE.length) }])(
    'goes out as itself, with %j',
    async (length) => {
      const { send } = await openGateway(
        server,
        sending({ ...PDF, ...length }, () => PIECES),
      );
      const { headers, bytes } = await send({ headers: { Accept: 'application/json' } });
      expect([headers['content-type'], headers['content-disposition'], headers['content-length']]).toEqual([
        ...Object.values(PDF),
        length['Content-Length'],
      ]);
      expect(bytes.equals(FILE)).toBe(true);
    },
  );

  /** A file of four bytes, of which the client has two before `rest` is asked. */
  async function begun(headers, rest) {
    const go = event();
    const handler = sending({ ...PDF, ...headers }, async function* () {
      yield Buffer.from('ab');
      await go;
      yield* rest();
    });
    return { go, ...(await openGateway(server, handler)) };
  }
  function* failing() {
    yield Buffer.from('cd');
    throw new StatusError(500, 'the disk went away');
  }

  test.each([
    ['a failure', {}, failing],
    ['a failure after all that was declared', { 'Content-Length': '4' }, failing],
    ['fewer bytes than declared', { 'Content-Length': '4' }, () => []],
    [
      'more bytes than declared',
      { 'Content-Length': '4' },
      () => [Buffer.from('cd'), Buffer.from('HTTP/1.1 200 OK')],
    ],
  ])('is aborted and reported for %s', async (_cause, headers, rest) => {
    const { open, go, caller } = await begun(headers, rest);
    const response = await open();
    go.resolve();
    await expect(read(response)).rejects.toThrow('aborted');
    expect(caller.errors).toHaveLength(1);
  });

  test('is reset on HTTP/2', async () => {
    const { gateway, go } = await begun({}, failing);
    const request = (await listenHttp2(gateway)).request();
    await once(request, 'response');
    go.resolve();
    await expect(buffer(request)).rejects.toThrow('NGHTTP2_INTERNAL_ERROR');
  });

  nodeTest()('is reset on HTTP/1.0, where a close would pass for the end', async () => {
    const { url, go } = await begun({}, () => [Symbol('cannot be sent')]);
    const socket = connect(Number(new URL(url).port), '127.0.0.1');
    socket.write('GET /api/q/0/r HTTP/1.0\r\n\r\n');
    await once(socket, 'readable');
    go.resolve();
    await expect(text(socket)).rejects.toThrow('ECONNRESET');
  });

  test('that fails before its first byte is an ordinary error', async () => {
    const { send } = await openGateway(server, (_ctx, sender) =>
      sender.stream(() => Promise.reject(new StatusError(404, 'none')), { headers: PDF }),
    );
    const answer = await send();
    expect([answer.json().status, answer.headers['content-disposition']]).toEqual([404, undefined]);
  });

  test.each([{ 'Content-Length': '-1' }, { 'X-Bad': 'a\x01b' }])(
    'with %j is a 502, and cancels its handler',
    async (bad) => {
      const signal = event();
      const endless = (ctx) => (signal.resolve(ctx.signal), counting(() => PIECES[0]));
      const { send } = await openGateway(server, sending({ ...PDF, ...bad }, endless));
      expect((await send()).json().status).toBe(502);
      await aborted(await signal);
    },
  );

  test('that is left cancels its handler, and is no error', async () => {
    const signal = event();
    const { open, gateway, caller } = await openGateway(
      server,
      sending(PDF, (ctx) => (signal.resolve(ctx.signal), counting(() => PIECES[0]))),
    );
    (await open()).destroy();
    await aborted(await signal);
    await gateway.close({ graceMs: Infinity });
    expect(caller.errors).toEqual([]);
  });
});

describe("a handler's headers", () => {
  const GIVEN = [
    ['Set-Cookie', 'a=1'],
    ['Set-Cookie', 'b=2'],
    ['Vary', 'Cookie'],
    ['X-Kept', 'é'],
    ['X-Hop', '1'],
    ['Connection', 'upgrade, x-hop'],
    ['Upgrade', 'h2c'],
    ['Transfer-Encoding', 'gzip'],
    ['Access-Control-Allow-Credentials', 'true'],
    ['X-Content-Type-Options', 'none'],
    ['X-Frame-Options', 'ALLOWALL'],
  ];
  const HANDLERS = {
    response: (_ctx, sender) =>
      sender.sendResponse({ statusCode: 200, data: 'hello', headers: [...GIVEN, ['Content-Length', '1']] }),
    stream: sending([...GIVEN, ['Content-Length', '1'], ['Content-Encoding', 'gzip']], () => ['hello']),
    file: sending([...GIVEN, ['Content-Type', 'text/plain']], () => [Buffer.from('hello')]),
  };

  test.each(Object.keys(HANDLERS))(
    "pass on a %s, but for the connection's, the gateway's and the operator's",
    async (kind) => {
      const authorize = (_request, _target, response) => (
        response.setHeader('X-Frame-Options', 'DENY'),
        true
      );
      const { url, gateway } = await openGateway(server, HANDLERS[kind], {
        authorize,
        cors: { origins: ['*'] },
      });
      const origin = { origin: 'https://a.example' };
      for (const { headers, text } of [
        await send(url, '/api/q/0', { headers: origin }),
        await (await listenHttp2(gateway)).send(origin),
      ]) {
        expect(text).toContain('hello');
        expect(headers).toMatchObject({
          'set-cookie': ['a=1', 'b=2'],
          vary: expect.stringContaining('Origin, Cookie'),
          'x-kept': 'é',
          'x-content-type-options': 'nosniff',
          'x-frame-options': 'DENY',
          'access-control-expose-headers': expect.stringContaining('x-kept'),
        });
        expect(JSON.stringify(headers)).not.toMatch(/x-hop|upgrade|gzip|credentials/);
      }
    },
  );

  test('cannot split a response', async () => {
    const { send } = await openGateway(
      server,
      sending({ ...PDF, 'X-A': 'a\r\nSet-Cookie: a=1' }, () => PIECES),
    );
    const { status, headers } = await send();
    expect([status, headers['set-cookie']]).toEqual([500, undefined]);
  });
});

describe('an upload', () => {
  const OPTIONS = { uploads: ['q/store'], maxUploadBytes: FILE.length };
  const STORE = '/api/q/0/store/a.pdf';
  const hashing = async (_ctx, sender, { upload, body }) =>
    sender.sendJson(upload ? await digest(upload) : body.length);
  /** A handler that tells when it has the first bytes, and how its reading ends. */
  function watched() {
    const [first, outcome] = [event(), event()];
    async function handler(_ctx, sender, { upload }) {
      const chunks = Readable.from(upload).once('data', () => first.resolve());
      outcome.resolve(
        await once(chunks, 'end').then(
          () => 'whole',
          () => 'broken',
        ),
      );
      await sender.sendJson(1);
    }
    return { first, outcome, handler };
  }

  test('streams in where the operator says, and elsewhere a body stays a body', async () => {
    const { send, gateway } = await openGateway(server, hashing, OPTIONS);
    expect((await send({ method: 'PUT', body: FILE }, STORE)).json()).toBe(await digest(PIECES));
    expect((await send({ method: 'PUT' }, STORE)).json()).toBe(await digest([]));
    expect(
      (await (await listenHttp2(gateway)).send({ ':method': 'PUT', ':path': STORE }, FILE)).text,
    ).toContain(await digest(PIECES));
    expect((await send({ method: 'PUT', body: 'abc' }, '/api/q/0/storey')).json()).toBe(3);
    expect((await send({ method: 'PUT', body: FILE }, '/api/q/0/other')).status).toBe(413);
    expect(() => createGateway({}, { uploads: 'q' })).toThrow('uploads must be an array');
  });

  test('has the limit of a body unless the operator raises it', async () => {
    const { send, caller } = await openGateway(server, hashing, { uploads: ['q'] });
    expect((await send({ method: 'PUT', body: FILE })).json().errorDescription).toMatch(
      /786432 bytes.*maxUploadBytes/,
    );
    expect(() => createGateway(caller, { uploads: ['p/store'] })).toThrow('no queue');
  });

  test.each([
    ['passes the limit', (outgoing) => outgoing.end('x'.repeat(10)), 413],
    ['stops coming', () => {}, 408],
    ['breaks off', (outgoing) => outgoing.destroy(), 'ECONNRESET'],
  ])('that %s throws in its handler, which had its start at once', async (cause, act, status) => {
    const { first, outcome, handler } = watched();
    const stallTimeout = cause === 'stops coming' ? 500 : Infinity;
    const { url, caller } = await openGateway(server, handler, {
      ...OPTIONS,
      maxUploadBytes: 10,
      stallTimeout,
    });
    const { outgoing, response } = begin(url, STORE, { method: 'PUT' });
    outgoing.write('start');
    await first;
    act(outgoing);
    expect([
      await outcome,
      await response.then(
        ({ statusCode }) => statusCode,
        ({ code }) => code,
      ),
      caller.errors,
    ]).toEqual(['broken', status, []]);
  });

  test('that is reset on HTTP/2 throws in its handler', async () => {
    const { first, outcome, handler } = watched();
    const { gateway } = await openGateway(server, handler, OPTIONS);
    const request = (await listenHttp2(gateway)).request({ ':method': 'PUT', ':path': STORE });
    request.write('start');
    await first;
    request.destroy();
    expect(await outcome).toBe('broken');
  });

  test.each([{}, { 'Discard-Response': 'yes' }])(
    'arrives whole at a handler that answers first, with %j',
    async (headers) => {
      const stored = event();
      async function handler(_ctx, sender, { upload }) {
        await sender.sendResponse({ statusCode: 201 });
        stored.resolve(await digest(upload));
      }
      const { send } = await openGateway(server, handler, OPTIONS);
      expect((await send({ method: 'PUT', body: FILE, headers }, STORE)).status).toBe(201);
      expect(await stored).toBe(await digest(PIECES));
    },
  );

  describe.each([{}, { 'Discard-Response': 'yes' }])('whose handler has answered, with %j,', (headers) => {
    test.each([
      ['passes the limit', ({ outgoing }) => outgoing.end('x'.repeat(10)), 413],
      ['stops coming', () => {}, 408],
      ['outlasts the gateway', ({ gateway }) => gateway.close({ graceMs: 0 }), 503],
    ])('is no success if it %s', async (cause, act, status) => {
      const first = event();
      async function handler(_ctx, sender, { upload }) {
        await sender.sendResponse({ statusCode: 201 });
        await digest(Readable.from(upload).once('data', () => first.resolve())).catch(() => {});
      }
      const stallTimeout = cause === 'stops coming' ? 500 : Infinity;
      const options = { ...OPTIONS, maxUploadBytes: 10, stallTimeout };
      const { url, gateway } = await openGateway(server, handler, options);
      const { outgoing, response } = begin(url, STORE, { method: 'PUT', headers });
      outgoing.write('start');
      await first;
      act({ outgoing, gateway });
      expect((await response).statusCode).toBe(status);
    });
  });

  test.each([{}, { 'Discard-Response': 'yes' }])(
    'that its handler refuses is not asked for, with %j',
    async (more) => {
      const { caller } = await openPair(server, () => Promise.reject(new StatusError(409, 'it exists')));
      const gateway = createGateway(caller, OPTIONS);
      const { url } = (await listen(gateway)).on('checkContinue', gateway);
      const { outgoing, response } = begin(url, STORE, {
        method: 'PUT',
        headers: { Expect: '100-continue', ...more },
      });
      const asked = vi.fn();
      outgoing.on('continue', asked);
      expect([(await response).statusCode, asked.mock.calls]).toEqual([409, []]);
    },
  );

  test('comes from express.raw() too', async () => {
    const { caller } = await openPair(server, hashing);
    const { url } = await listen(
      express().use(express.raw({ type: () => true }), createGateway(caller, OPTIONS)),
    );
    expect((await send(url, STORE, { method: 'PUT', body: 'abc' })).json()).toBe(await digest(['abc']));
  });

  test('maxBodyBytes lets a large body through whole, if the service can take it', async () => {
    const outcomeWith = async (host) =>
      (
        await (
          await openGateway(server, hashing, { maxBodyBytes: FILE.length }, { host, queues: { q: 1 } })
        ).send({ method: 'PUT', body: FILE })
      ).json();
    expect(await outcomeWith({ extended: false })).toMatchObject({ status: 413 });
    expect(await outcomeWith({})).toBe(FILE.length);
  });

  test("a body over the service's own limit is a 413, not a 502", async () => {
    const host = { limits: { maxBufferedBytes: 2 << 20 } };
    const { send } = await openGateway(server, hashing, { maxBodyBytes: FILE.length }, { host });
    expect((await send({ method: 'PUT', body: FILE })).status).toBe(413);
  });
});

describe('with a contract', () => {
  const methods = { store: unary({ upload: true }), fetch: stream({ item: bytes, idempotent: true }) };
  const go = event();
  const handlers = {
    async store(name, { upload, responseHeaders }) {
      responseHeaders.set('Location', `/${name}`);
      if (name === 'taken') throw new StatusError(409, 'it exists');
      return digest(upload);
    },
    async *fetch(input, { responseHeaders }) {
      for (const [name, value] of Object.entries(PDF)) responseHeaders.set(name, value);
      if (input === 404) throw new StatusError(404, 'no such file');
      if (input === undefined) return yield* PIECES;
      yield PIECES[0];
      throw await go.then(() => new StatusError(500, 'the disk went away'));
    },
  };
  const start = () => openContractGateway(server, methods, handlers, { maxUploadBytes: FILE.length });

  test('a stream of bytes is a download for a link, and items for the client', async () => {
    const { url, send, client } = await start();
    const answer = await send('fetch');
    expect([
      answer.headers['content-type'],
      answer.headers['content-disposition'],
      answer.bytes.equals(FILE),
    ]).toEqual([...Object.values(PDF), true]);
    expect(await digest((await readItems(client.fetch())).items)).toBe(await digest(PIECES));
    const missing = await send('fetch?input=404');
    expect([missing.json().error.code, missing.headers['content-disposition']]).toEqual([
      'NOT_FOUND',
      undefined,
    ]);
    const broken = await open(url, '/api/q/fetch?input=500');
    go.resolve();
    await expect(read(broken)).rejects.toThrow('aborted');
  });

  test('an upload is the body, from any source, and headers come back with a refusal too', async () => {
    const { post, client } = await start();
    const hash = await digest(PIECES);
    expect(await post('store?input=%22a%22', FILE)).toMatchObject({
      text: `"${hash}"`,
      headers: { location: '/a' },
    });
    for (const upload of [PIECES, Readable.from(PIECES), ReadableStream.from(PIECES)])
      expect(await client.store('a', { upload })).toBe(hash);
    const [onHeaders, quiet] = [vi.fn(), new Readable({ read() {} })];
    quiet.push('start');
    expect(await failure(client.store('taken', { upload: quiet, onHeaders }))).toMatchObject({ status: 409 });
    expect([onHeaders.mock.calls[0][0].get('location'), quiet.destroyed]).toEqual(['/taken', true]);
    expect(await failure(client.store('a', { upload: [...PIECES, PIECES[0]] }))).toMatchObject({
      code: 'TOO_LARGE',
      status: 413,
    });
  });

  test('an upload whose source fails says so', async () => {
    const { client } = await start();
    const cause = new Error('the disk went away');
    async function* upload() {
      yield PIECES[0];
      throw cause;
    }
    expect(await failure(client.store('a', { upload: upload() }))).toMatchObject({
      code: 'CANCELLED',
      cause,
    });
    expect(await failure(client.store('a', { upload: [7] }))).toMatchObject({ code: 'INVALID_ARGUMENT' });
  });
});
