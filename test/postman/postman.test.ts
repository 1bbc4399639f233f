import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { createServer as createSecureServer } from 'node:https';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { StatusError } from '../../src/index.js';
import { createPostman } from '../../src/postman/index.js';
import { callIbus, runIbus, startIbus, startProcess } from '../support/cli.js';
import { openPair, sharedServer } from '../support/harness.js';
import { send } from '../support/http.js';
import { codec, hasRabbitMq, openBackend, openPostman, openProbe } from '../support/postman.js';
import { sharedBroker, uniqueName } from '../support/postman.js';
import { aborted, counting, event, hex, range, streaming } from '../support/streams.js';

/** Refused before it is dialled. */
const UNUSED_BROKER = 'amqp://127.0.0.1:1';

const DISCARD = { headers: { 'Discard-Response': 'yes' } };

/** A handler gets through these rows only if the bridge is reading them. */
const severalWindows = () => range(5000).map(() => 'x'.repeat(1000));

const echo = (_ctx, sender, request) =>
  sender.sendJson({ ...request, wsid: String(request.wsid), body: hex(request.body) }, 201);

test.each([
  [{ url: 'http://127.0.0.1:1' }, 'amqp://'],
  [{ service: 'a b' }, 'service name'],
  [{ forward: 'localhost:3000' }, 'http://'],
  [{ forward: 'http://127.0.0.1:1', expose: {} }, 'either'],
  [{ expose: { bus: {}, queue: 'q' } }, 'expected a bus'],
  [{ prefetch: 0 }, 'prefetch'],
  [{ listen: 1 }, 'unknown key'],
])('the options %j are refused', async (options, text) => {
  await expect(createPostman({ url: UNUSED_BROKER, service: 'a', ...options })).rejects.toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringContaining(text),
  });
});

test.each([
  [[], '--amqp'],
  [['--amqp', UNUSED_BROKER, '--service', 'a'], 'either --forward or --queue'],
  [['--amqp', UNUSED_BROKER, '--service', 'a', '--queue', 'q=x'], 'partition count'],
])('ibus postman %j is refused', async (flags, text) => {
  const result = await runIbus(['postman', ...flags], { env: { AMQP_URL: '' } });
  expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining(text) });
});

test.each([
  ['amqplib', '@bufbuild/protobuf'],
  ['@bufbuild/protobuf', 'amqplib'],
])('without %s, everything loads and the bridge names it', async (missing, present) => {
  const cwd = mkdtempSync(join(tmpdir(), 'ibus-peers-'));
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  for (const name of ['dist', 'package.json']) cpSync(name, join(cwd, name), { recursive: true });
  mkdirSync(join(cwd, 'node_modules/@bufbuild'), { recursive: true });
  for (const name of ['nats', 'rxjs', 'debug', present]) {
    symlinkSync(realpathSync(join('node_modules', name)), join(cwd, 'node_modules', name));
  }
  const node = (...args) => startProcess(process.execPath, args, { cwd }).exited;
  const flags = ['--amqp', UNUSED_BROKER, '--service', 'a', '--forward', 'http://127.0.0.1:1'];
  expect(await node('dist/cli/main.js', 'postman', ...flags)).toMatchObject({
    code: 2,
    stderr: `ibus: the Postman bridge needs ${missing}: run npm install ${missing}\n`,
  });
  const script = `Object.keys({ ...require('ibus-nats/http'), ...require('ibus-nats/postman') }).join()`;
  expect((await node('-p', script)).stdout).toBe('createFetchHandler,createGateway,createPostman\n');
});

describe.runIf(hasRabbitMq())('against RabbitMQ', () => {
  const [broker, server] = [sharedBroker(), sharedServer()];

  test('a header keeps its bytes on its way to a backend and back', async () => {
    const name = Buffer.from('attachment; filename="\u010d\u010aX-Added: é"').toString('latin1');
    const backend = await openBackend((_request, response) =>
      response.writeHead(200, { 'Content-Disposition': name, 'Content-Length': 2 }).end(Buffer.from('ok')),
    );
    const { send, service } = await openPostman(broker, { forward: backend.url });
    // As a list, which Node's client sends as it stands.
    const headers = ['Host', 'a', 'Content-Disposition', name, 'Content-Length', '2'];
    const answer = await send(`/${service}/`, { method: 'PUT', headers, body: Buffer.from('hi') });
    expect([backend.seen[0].headers['content-disposition'], backend.seen[0].headers['x-added']]).toEqual([
      [name],
      undefined,
    ]);
    expect([answer.headers['content-disposition'], answer.headers['x-added']]).toEqual([name, undefined]);
  });

  describe('an exposed queue', () => {
    async function expose(handler, { host, ...options } = {}, wsid?) {
      const pair = await openPair(server, handler, { host });
      const bridge = await openPostman(broker, {
        expose: { bus: pair.caller, queue: 'q', wsid },
        ...options,
      });
      return { ...pair, bridge, send: (path, request?) => bridge.send(`/${bridge.service}${path}`, request) };
    }

    test('gets the whole request', async () => {
      const { send } = await expose(echo);
      const headers = { 'Ibus-Wsid': '9007199254740993', 'x-time': '10:20' };
      const answer = await send('/a%2Fb/%C3%A9?x=1&x=2', { method: 'PUT', headers, body: Buffer.of(0, 255) });
      expect([answer.status, answer.headers['content-type']]).toEqual([201, 'application/json']);
      expect(answer.json()).toMatchObject({
        method: 'PUT',
        resource: 'a/b/é',
        query: { x: ['1', '2'] },
        header: { 'X-Time': ['10:20'] },
        wsid: '9007199254740993',
        body: '00ff',
      });
    });

    test('may take the WSID from anywhere', async () => {
      const { send } = await expose(echo, {}, ({ query }) => Number(query.shop[0]));
      expect((await send('/?shop=7')).json().partitionNumber).toBe(3);
    });

    test('refuses what the bus cannot carry', async () => {
      const { send } = await expose(echo, { maxBodyBytes: 2 << 20, host: { extended: false } });
      const answers = await Promise.all([
        send('/', { method: 'OPTIONS' }),
        send('/', { headers: { 'Ibus-Wsid': 'x' } }),
        send('/', { method: 'POST', body: Buffer.alloc(1 << 20) }),
        send('/%FF'),
      ]);
      expect(answers.map(({ status }) => status)).toEqual([405, 400, 413, 400]);
      expect(answers[0].headers.allow).toBe('GET, POST, PUT, PATCH, DELETE');
    });

    test("gives a stream as the gateway's JSON, with the status of its failure", async () => {
      const { send } = await expose(
        streaming(function* (_ctx, { resource }) {
          yield* [1, 2];
          if (resource === 'fail') throw new StatusError(409, 'clash');
        }),
      );
      const sections = '"sections":[{"type":"rows","elements":[1,2]}]';
      expect(await send('/')).toMatchObject({ status: 200, text: `{${sections}}` });
      const text = `{${sections},"status":409,"errorDescription":"clash"}`;
      expect(await send('/fail')).toMatchObject({ status: 409, text });
    });

    test('cancels a stream that passes the size limit', async () => {
      const signal = event();
      const endless = streaming((ctx) => (signal.resolve(ctx.signal), counting()));
      const { send } = await expose(endless, { maxBodyBytes: 1000 });
      expect(await send('/')).toMatchObject({ status: 502, text: expect.stringContaining('1000 bytes') });
      await aborted(await signal);
    });

    test('lets a discarded stream run past the size limit', async () => {
      const finished = event();
      const rows = streaming(severalWindows);
      const { send, bridge } = await expose(
        async (ctx, ...rest) => {
          await rows(ctx, ...rest).finally(() => finished.resolve(ctx.signal.aborted));
        },
        { maxBodyBytes: 1000 },
      );
      expect((await send('/', DISCARD)).status).toBe(201);
      expect(await finished).toBe(false);
      await bridge.close();
      expect(bridge.errors).toEqual([]);
    });

    test('gives a discarded stream that a stop cuts short to another instance', async () => {
      const started = event();
      const { send, bridge } = await expose(
        streaming(async function* (ctx) {
          yield* severalWindows();
          started.resolve();
          await aborted(ctx.signal);
        }),
      );
      await send('/r', DISCARD);
      await started;
      const other = await (await openProbe(broker)).consume(bridge.queue);
      await bridge.close({ graceMs: 0 });
      expect(codec.decodeRequest((await other.next()).content).endpoint).toBe('/r');
    });

    test.each(['response', 'stream'])('reports a discarded %s that is a failure', async (kind) => {
      const fail = () => {
        throw new StatusError(409, 'clash');
      };
      const { send, bridge } = await expose(
        kind === 'stream' ? streaming(() => ({ [Symbol.iterator]: fail })) : fail,
      );
      await send('/', DISCARD);
      await expect
        .poll(() => bridge.errors, { timeout: 20_000 })
        .toMatchObject([{ message: expect.stringMatching(/dropped a request.*(409|clash)/) }]);
    });

    test('takes a body over max_payload, and passes the headers of a response or a stream back', async () => {
      const headers = [
        ['Set-Cookie', 'a=1'],
        ['Set-Cookie', 'b=2'],
        ['Content-Length', '1'],
        ['Upgrade', 'x'],
      ];
      const { send } = await expose((_ctx, sender, { body }) =>
        body.length > 0
          ? sender.sendResponse({ statusCode: 200, data: String(body.length), headers })
          : sender.stream((out) => out.objectSection('a', [], 1), { headers }),
      );
      const answers = [await send('/', { method: 'POST', body: Buffer.alloc(2_000_000) }), await send('/')];
      expect(answers).toMatchObject([{ text: '2000000' }, { text: expect.stringContaining('sections') }]);
      for (const answer of answers)
        expect([answer.headers['set-cookie'], answer.headers.upgrade]).toEqual([['a=1', 'b=2'], undefined]);
    });

    test('starts each request in an async context of its own', async () => {
      const [user, seen] = [new AsyncLocalStorage(), []];
      const logIn = ({ resource }) => (seen.push(user.getStore()), user.enterWith(resource), 0);
      const { send } = await user.run('creator', () => expose(echo, {}, logIn));
      await Promise.all([send('/alice'), send('/bob')]);
      await send('/carol');
      expect(seen).toEqual([undefined, undefined, undefined]);
    });

    test('goes on serving other workspaces while one partition is unserved', async () => {
      const { send, service, host } = await expose(echo);
      await service.stop();
      await host.serve({ queue: 'q', handler: echo, parts: 2, currentPart: 1 });
      expect((await send('/', { headers: { 'Ibus-Wsid': 3 } })).status).toBe(503);
      expect((await send('/', { headers: { 'Ibus-Wsid': 1 } })).status).toBe(201);
    });

    test('counts as down while nobody serves it', async () => {
      const { send, service } = await expose(echo);
      await service.stop();
      expect((await send('/')).status).toBe(503);
      expect((await send('/')).json().code).toBe('no_available_instances');
    });
  });

  describe('handlerFor', () => {
    test('calls a Postman service for the bus', async () => {
      const backend = await openBackend((_request, response) =>
        response.writeHead(404, { 'Content-Type': 'a/b' }).end(Buffer.of(255)),
      );
      const bridge = await openPostman(broker, { forward: backend.url });
      const { call } = await openPair(server, bridge.handlerFor(bridge.service));
      const { response } = await call({
        method: 'DELETE',
        wsid: 2n ** 60n,
        resource: 'a b/100%?#é',
        query: { x: ['1', '&'] },
        header: { 'x-name': 'à: b', 'Accept-Encoding': 'gzip', 'Ibus-Wsid': '1' },
        body: Uint8Array.of(0, 254),
      });
      expect([response.statusCode, response.contentType, hex(response.data)]).toEqual([404, 'a/b', 'ff']);
      const [{ headers, ...seen }] = backend.seen;
      expect(seen).toEqual({
        method: 'DELETE',
        url: '/a%20b/100%25%3F%23%C3%A9?x=1&x=%26',
        body: Buffer.of(0, 254),
      });
      expect(Buffer.from(headers['x-name'][0], 'latin1').toString()).toBe('à: b');
      expect([headers['ibus-wsid'], headers['accept-encoding']]).toEqual([[String(2n ** 60n)], undefined]);
    });

    test('makes a body of an upload, within the limit, and passes the headers back', async () => {
      const backend = await openBackend(({ body }, response) => response.setHeader('ETag', '7').end(body));
      const bridge = await openPostman(broker, { forward: backend.url, maxBodyBytes: 5 });
      const { call } = await openPair(server, bridge.handlerFor(bridge.service));
      const { response, headers } = await call({ method: 'PUT', upload: ['a', 'bcd', 'e'] });
      expect([response.text(), headers.get('etag')]).toEqual(['abcde', '7']);
      expect((await call({ upload: ['abc', 'def'] })).response.statusCode).toBe(413);
      expect((await call({ body: 'a', upload: ['b'] })).response.statusCode).toBe(400);
      expect(backend.seen).toHaveLength(1);
    });

    test('turns failures into statuses', async () => {
      const bridge = await openPostman(broker, { maxBodyBytes: 2 });
      const { call, host } = await openPair(server, bridge.handlerFor('nobody'));
      const statusOf = async (request) => (await call(request)).response.statusCode;
      const requests = [{}, { header: { 'a b': 'c' } }, { header: { a: '\n' } }, { body: 'abc' }];
      expect(await Promise.all(requests.map(statusOf))).toEqual([503, 400, 400, 413]);
      await bridge.close();
      expect((await call()).response.text()).toBe('the bridge is closed');
      expect(host.errors).toEqual([]);
    });
  });

  describe('ibus postman', () => {
    async function startSidecar(service, flags, env?) {
      const common = ['--amqp', broker.url, '--service', service, '--listen', '0'];
      const ibus = (flags.includes('--queue') ? callIbus : startIbus)(['postman', ...common, ...flags], {
        env,
      });
      const [url] = await ibus.printed(/http:\/\/127\.0\.0\.1:\d+(?=\n)/);
      return { ...ibus, send: (path, request?) => send(url, `/${service}${path}`, request) };
    }

    test('--forward needs no NATS, keeps a request intact, and finishes it at SIGTERM', async () => {
      const go = event();
      const backend = await openBackend(async ({ method, body }, response) => {
        if (method === 'PUT') await go;
        response.writeHead(302, {
          Location: 'http://a.example:1/',
          'Set-Cookie': ['a=1', 'b=2'],
          'Content-Length': 2,
        });
        response.end(body);
      });
      const { send, child, exited } = await startSidecar(uniqueName(), ['--forward', backend.url]);
      expect((await send('/', { method: 'HEAD' })).headers['content-length']).toBe('2');
      const request = { method: 'PUT', headers: { 'X-At': '10:20:30' }, body: Buffer.of(0, 255) };
      const answer = send('/a%2Fb?x=1&y=%20', request);
      await once(backend, 'request');
      child.kill('SIGTERM');
      go.resolve();
      expect(await answer).toMatchObject({
        status: 302,
        headers: { location: 'http://a.example:1/', 'set-cookie': ['a=1', 'b=2'] },
        bytes: request.body,
      });
      expect(backend.seen[1]).toMatchObject({ url: '/a%2Fb?x=1&y=%20', headers: { 'x-at': ['10:20:30'] } });
      expect(await exited).toMatchObject({ code: 0, stderr: '' });
    });

    test('--forward reaches an https backend, but only one whose certificate is trusted', async () => {
      const [cert, key] = ['cert', 'key'].map((name) => `test/fixtures/tls/${name}.pem`);
      const hosts = [];
      const backend = createSecureServer(
        { cert: readFileSync(cert), key: readFileSync(key) },
        (request, response) => {
          hosts.push(request.headers.host);
          request.pipe(response);
        },
      );
      await once(backend.listen(0, '127.0.0.1'), 'listening');
      onTestFinished(() => void backend.close());
      const host = `127.0.0.1:${backend.address().port}`;
      const flags = ['--forward', `https://${host}`];
      const request = { method: 'POST', headers: { Host: 'other.example' }, body: Buffer.of(0, 255) };

      const wary = await startSidecar(uniqueName(), flags);
      expect((await wary.send('/', request)).status).toBe(503);
      await wary.printed(/SELF_SIGNED/, 'stderr');
      const trusting = await startSidecar(uniqueName(), flags, { NODE_EXTRA_CA_CERTS: cert });
      expect(await trusting.send('/', request)).toMatchObject({ status: 200, bytes: request.body });
      expect(hosts).toEqual([host]);
    });

    test('a request outlives the instance that took it', async () => {
      const [service, silent] = [uniqueName(), await openBackend(() => {})];
      const doomed = await startSidecar(service, ['--forward', silent.url]);
      const answer = (await openPostman(broker)).send(`/${service}`);
      await once(silent, 'request');
      await openPostman(broker, { service, forward: (await openBackend()).url });
      doomed.child.kill('SIGKILL');
      expect((await answer).text).toBe('hello');
    });

    test.each([['q'], ['q=4']])('--queue %s serves every partition', async (queue) => {
      await openPair(server, echo);
      const { send } = await startSidecar(uniqueName(), [
        '--queue',
        queue,
        '-s',
        server.url,
        '--wait',
        '10s',
      ]);
      expect((await send('/r', { headers: { 'Ibus-Wsid': 7 } })).json().partitionNumber).toBe(3);
    });

    test('--queue without a known count serves only WSID 0, and says so', async () => {
      await openPair(server, echo, { serve: { discovery: false } });
      const { send, printed } = await startSidecar(uniqueName(), ['--queue', 'q', '-s', server.url]);
      await printed(/pass --queue q=<count>/, 'stderr');
      expect((await send('/r')).status).toBe(201);
      expect((await send('/r', { headers: { 'Ibus-Wsid': 7 } })).text).toContain('partition count');
    });
  });
});
