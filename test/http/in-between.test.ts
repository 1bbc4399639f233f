// Nothing that stands between the client and the gateway may pass for the service.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import {
  checkpoint,
  createHttpClient,
  defineContract,
  isDeclaredError,
  stream,
  unary,
} from '../../src/contract/index.js';
import { failure, read } from '../contract/support.js';
import { startIbus, startProcess } from '../support/cli.js';
import { openBus, sharedServer } from '../support/harness.js';
import { listen, mountGateway, openContractGateway } from '../support/http.js';
import { feed } from '../fixtures/gateway/feed.js';
import { aborted, range } from '../support/streams.js';

const server = sharedServer();

const errors = { NOT_FOUND: { status: 404 }, UNAUTHORIZED: { status: 401 } };
const METHODS = {
  get: unary({ output: z.array(z.string()), idempotent: true, errors }),
  rows: stream({ idempotent: true, errors }),
  store: unary({ upload: true }),
};
const contract = defineContract({ queue: 'q', partitions: 4, methods: METHODS });

async function clientOf(listener) {
  const { url } = await listen((request, response) => listener(request.resume(), response));
  return createHttpClient(contract, { url: `${url}/api`, retry: false });
}

const failuresOf = async (client) => [await failure(client.get('a')), (await read(client.rows('a'))).error];

describe('a redirect to the gateway', () => {
  async function redirected(status) {
    const handler = vi.fn((input) => [input]);
    const { url } = await openContractGateway(server, METHODS, {
      get: handler,
      rows: handler,
      store: handler,
    });
    const client = await clientOf((request, response) =>
      response.writeHead(status, { location: url + request.url }).end(),
    );
    return { client, handler };
  }

  test.each([301, 302, 303])('by %i drops the input, so nothing runs', async (status) => {
    const { client, handler } = await redirected(status);
    for (const error of await failuresOf(client))
      expect(error).toMatchObject({ status: 400, message: expect.stringContaining('redirect with 308') });
    expect(handler).not.toHaveBeenCalled();
  });

  test.each([307, 308])('by %i is followed, except by an upload that streams', async (status) => {
    const { client, handler } = await redirected(status);
    expect(await client.get('a')).toEqual(['a']);
    expect(await read(client.rows('a'))).toEqual({ items: ['a'], error: undefined });
    expect((await failure(client.store('a', { upload: [Buffer.from('x')] }))).message).toContain('redirect');
    expect(handler).toHaveBeenCalledTimes(2);
  });
});

const HTML = ['text/html', '<h1>Log in</h1>'];
const JSON_PAGE = ['application/json', '{"login":"required"}'];
const LIKE_OURS = ['application/json', '{"error":{"code":"NOT_FOUND","status":404,"message":"no route"}}'];
const page =
  (status, [type, body]) =>
  (_request, response) =>
    response.writeHead(status, { 'content-type': type }).end(body);

test.each([
  [302, 200, HTML],
  [303, 200, JSON_PAGE],
  [307, 200, JSON_PAGE],
  [302, 200, ['text/event-stream', 'event: end\ndata: {}\n\n']],
  [302, 404, LIKE_OURS],
])('a %i to a login page that says %i %j is refused by name', async (redirect, status, content) => {
  const login = await listen(page(status, content));
  const client = await clientOf((_request, response) =>
    response.writeHead(redirect, { location: `${login.url}/login?token=secret` }).end(),
  );
  for (const error of await failuresOf(client))
    expect(error).toMatchObject({ code: 'MALFORMED', message: expect.stringContaining('/login"') });
});

test.each([
  [200, HTML],
  [200, ['text/plain', '7']],
  [200, ['application/json', '']],
])("a proxy's own %i %j is no answer", async (status, content) => {
  for (const error of await failuresOf(await clientOf(page(status, content))))
    expect(error.code).toBe('MALFORMED');
});

// An older gateway does not mark its answers, so only the schema can tell that these are none.
test.each([200, 204])("a proxy's own %i in JSON fails the output's schema", async (status) => {
  const client = await clientOf(page(status, JSON_PAGE));
  expect((await failuresOf(client)).map(({ code }) => code)).toEqual(['INVALID_OUTPUT', 'MALFORMED']);
});

test.each([
  [404, HTML],
  [401, JSON_PAGE],
  [404, ['application/json', '{"error":{"code":"NOT_FOUND","message":"no route"}}']],
])("a proxy's own %i %j keeps its status, and is no declared error", async (status, content) => {
  const [ofGet, ofRows] = await failuresOf(await clientOf(page(status, content)));
  expect([ofGet.status, ofRows.status]).toEqual([status, status]);
  expect([isDeclaredError(ofGet, METHODS.get), isDeclaredError(ofRows, METHODS.rows)]).toEqual([
    false,
    false,
  ]);
});

test('a quiet feed that opens with a checkpoint tells when it is reconnecting, and when it is back', async () => {
  async function* quiet(_input, { cursor = 0, signal }) {
    yield checkpoint(cursor);
    await aborted(signal);
  }
  const { client, http } = await openContractGateway(
    server,
    { quiet: stream({ cursor: (id) => id }) },
    { quiet },
  );
  const states = [];
  const options = { onRetry: () => states.push('reconnecting'), onHeaders: () => states.push('live') };
  const subscription = client.quiet(undefined, options).subscribe();
  onTestFinished(() => subscription.unsubscribe());
  await expect.poll(() => states, { timeout: 10_000 }).toEqual(['live']);
  http.closeAllConnections();
  await expect.poll(() => states, { timeout: 10_000 }).toEqual(['live', 'reconnecting', 'live']);
});

async function startFeedService() {
  const service = startProcess(process.execPath, ['test/fixtures/gateway/feed-service.js', server.url]);
  await service.printed(/serving/);
  return service;
}

test('a killed service is nothing for the gateway to report, since the client goes on elsewhere', async () => {
  const first = await startFeedService();
  const bus = await openBus({ servers: server.url, queues: feed.queues });
  const { url } = await listen(mountGateway(bus, { contracts: [feed] }));
  const client = createHttpClient(feed, { url: `${url}/api` });
  async function replaceService({ id }) {
    if (id !== 1) return;
    first.child.kill('SIGKILL');
    await startFeedService();
    await client.allow(2);
  }
  await client.allow(1);
  expect((await read(client.rows({ total: 2 }), replaceService)).items).toEqual([{ id: 1 }, { id: 2 }]);
  expect(bus.errors).toEqual([]);
}, 60_000);

test('a feed goes on at the next gateway when its own is killed', async () => {
  async function startGateway(port) {
    const flags = ['--contract', 'test/fixtures/gateway/feed.js', '--listen', port];
    const gateway = startIbus(['gateway', '-s', server.url, ...flags]);
    return { ...gateway, port: (await gateway.printed(/listening on http:.*:(\d+)/))[1] };
  }
  const [first] = await Promise.all([startGateway('0'), startFeedService()]);
  const client = createHttpClient(feed, { url: `http://127.0.0.1:${first.port}/api` });
  const onRetry = vi.fn();
  async function replaceGateway({ id }) {
    if (id !== 5) return;
    first.child.kill('SIGKILL');
    await first.exited;
    await startGateway(first.port);
    await client.allow(10);
  }
  await client.allow(5);
  expect(await read(client.rows({ total: 10 }, { onRetry }), replaceGateway)).toEqual({
    items: range(10, 1).map((id) => ({ id })),
    error: undefined,
  });
  expect(onRetry.mock.calls[0][0]).toMatchObject({
    method: 'rows',
    attempt: 1,
    error: { code: 'PEER_LOST' },
  });
}, 60_000);
