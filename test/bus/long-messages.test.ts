// A long message must not starve the streams beside it, nor need more replies than its request allows.
import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { FAST_RECONNECT, openProxy } from '../support/faults.js';
import { openBus, openPair, ownServer } from '../support/harness.js';
import { openNetwork } from '../support/network.js';
import { aborted, drain, event, firstElements, range, reaches } from '../support/streams.js';

const LONG = 700_000;

/** `feed` is a quiet stream that ends with `over`. Anything else answers with the sizes that it is asked for. */
function handlerUntil(over) {
  return (_ctx, sender, { resource, body, query }) => {
    if (resource !== 'feed')
      return sender.sendResponse({
        statusCode: 200,
        data: String(body.length).padEnd(Number(query.size?.[0] ?? 0)),
        headers: query.tag && { etag: query.tag[0] },
      });
    return sender.stream((out) => out.objectSection('first', [], 1).then(() => over));
  };
}

test('on a slow link, streams outlive a long request and a long response', async () => {
  async function run(slowSide, request) {
    const server = await ownServer();
    const proxy = await openProxy(server);
    const over = event();
    const { call } = await openPair(server, handlerUntil(over), { [slowSide]: { servers: proxy.url } });
    const feed = drain((await call({ resource: 'feed' }, 25_000)).sections);
    proxy.throttle({ toServer: 100_000 });
    const { response } = await call(request, 25_000);
    over.resolve();
    return [response.json(), response.data.length >= (request.query?.size ?? 0), await feed];
  }
  const outcomes = await Promise.all([
    run('caller', { body: Buffer.alloc(LONG) }),
    run('host', { query: { size: `${LONG}` } }),
  ]);
  expect(outcomes).toEqual([
    [LONG, true, { values: [1] }],
    [0, true, { values: [1] }],
  ]);
});

test('beside a stream, a long request still reaches a service that takes no uploads', async () => {
  const network = openNetwork();
  const over = event();
  const { call } = await openPair([network.link(), network.link()], handlerUntil(over), {
    serve: { uploads: false },
  });
  await call({ resource: 'feed' });
  for (let round = 0; round < 2; round++)
    expect((await call({ body: Buffer.alloc(LONG) })).response.json()).toBe(LONG);
  over.resolve();
});

test('where one reply is allowed, a long response arrives with its headers', async () => {
  const config = `authorization { users: [
    { user: caller, password: p }
    { user: host, password: p, permissions: { subscribe: ">", allow_responses: true } }
  ] }`;
  const login = (user) => ({ connectionOptions: { user, pass: 'p' } });
  const { call } = await openPair(await ownServer({ config }), handlerUntil(), {
    caller: login('caller'),
    host: login('host'),
  });
  const { response, headers } = await call({ query: { size: `${LONG}`, tag: 'v1' } });
  expect([response.data.length, headers.get('etag')]).toEqual([LONG, 'v1']);
});

describe('large bodies', () => {
  const pair = (handler, options) => {
    const network = openNetwork({ maxPayload: 4096 });
    return openPair([network.link(), network.link()], handler, options);
  };

  test('do not wait for ever for the room that their own handlers hold', async () => {
    const { call, host } = await pair(
      async (_ctx, sender, { resource, body }) => {
        const inner = resource === 'outer' && (await host.sendRequest2({ queueId: 'q', body }));
        await sender.sendJson(inner ? inner.response.json() : body.length);
      },
      { host: { limits: { maxBufferedBytes: 20_000 } }, serve: { concurrency: Infinity } },
    );
    const answers = await Promise.all(
      range(2).map(() => call({ resource: 'outer', body: Buffer.alloc(10_000) })),
    );
    expect(answers.map(({ response }) => response.json())).toEqual([10_000, 10_000]);
  });

  test('fail soon at a service that cannot take them, whatever the retry and the timeout', async () => {
    const { call } = await pair(handlerUntil(), { host: { extended: false } });
    await expect(
      call({ body: Buffer.alloc(10_000) }, { retry: 'safe', timeout: 600_000 }),
    ).rejects.toMatchObject({
      code: 'TOO_LARGE',
      ofRequest: true,
    });
  });
});

test('an upload that the handler has accepted goes on past the timeout', async () => {
  const network = openNetwork();
  const received = event();
  const { call, caller } = await openPair(
    [network.link(), network.link()],
    async (ctx, sender, { upload }) => {
      await sender.sendResponse({ statusCode: 202 });
      let size = 0;
      for await (const chunk of upload) size += chunk.length;
      received.resolve([size, Date.now() > ctx.deadline]);
    },
  );
  async function* recording() {
    for (let count = 0; count < 6; count++) yield await delay(150, 'x');
  }
  await call({ upload: recording() }, 500);
  expect([await received, caller.errors]).toEqual([[6, true], []]);
});

test('on the leading wire, a caller that leaves while it is cut off says so when it is back', async () => {
  const server = await ownServer();
  const proxy = await openProxy(server);
  const stopped = event();
  const host = await openBus({ servers: server.url, wire: 'leading', extended: false });
  await host.serve({
    queue: 'q',
    handler: (ctx, sender) =>
      sender.stream((out) =>
        out
          .objectSection('a', [], 1)
          .then(() => aborted(ctx.signal))
          .then(stopped.resolve),
      ),
  });
  const caller = await openBus({ servers: proxy.url, wire: 'leading', connectionOptions: FAST_RECONNECT });
  await (await firstElements((await caller.sendRequest2({ queueId: 'q' })).sections)).next();
  const down = reaches(caller, 'disconnected');
  proxy.cut();
  await down;
  expect(await stopped).toMatchObject({ code: 'NO_CONSUMER', message: 'the caller has gone' });
});
