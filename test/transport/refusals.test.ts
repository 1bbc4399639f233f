import { describe, expect, test } from 'vitest';
import { FAST_RECONNECT, openProxy } from '../support/faults.js';
import { openBus, openClient, openClientV3, ownServer } from '../support/harness.js';
import { outcome, range, reaches, streaming } from '../support/streams.js';

const partition = (ctx, sender) => sender.sendJson(ctx.partition);
const eventually = (read) => expect.poll(read, { timeout: 20_000 });
const subjectsOf = (service) => service.info().endpoints.map(({ subject }) => subject);
const overLimit = (subject) => ({
  code: 'PERMISSION',
  message: expect.stringMatching(new RegExp(`${subject}.*max_subscriptions`)),
});

describe.each([
  ['its own connection', ({ url }, connectionOptions) => ({ servers: url, connectionOptions })],
  ['nats 2', async (server, options) => ({ connection: await openClient(server, options) })],
  ['nats 3', async (server, options) => ({ connection: await openClientV3(server, options) })],
])('with %s', (_name, reach) => {
  const open = async (server, options = {}) =>
    openBus(await reach(server, { ...FAST_RECONNECT, ...options }));

  test('serve rejects with the first partition over max_subscriptions, and leaves none served', async () => {
    const server = await ownServer({ config: 'max_subscriptions: 2' });
    const bus = await openBus({ ...(await reach(server, {})), extended: false });
    await expect(bus.serve({ queue: 'q', handler: partition })).rejects.toMatchObject(overLimit('q2'));
    await expect(bus.sendRequest2({ queueId: 'q' })).rejects.toMatchObject({ code: 'NO_RESPONDERS' });
  });

  test('an endpoint or an inbox over the limit is refused, and the others work on', async () => {
    const server = await ownServer({ config: 'max_subscriptions: 10' });
    const [bus, other] = [await open(server), await openBus({ servers: server.url, extended: false })];
    const service = await bus.addService({ name: 'calc', version: '1.0.0' });
    const added = await Promise.allSettled(
      ['fits', 'extra'].map((name) =>
        service.addEndpoint(name, (message) => message.respond('{"type":"ok"}')),
      ),
    );
    expect(added).toMatchObject([{ status: 'fulfilled' }, { reason: overLimit('extra') }]);
    expect(subjectsOf(service)).toEqual(['fits']);
    await other.serve({ queue: 'q', handler: partition, discovery: false });
    await expect(bus.sendRequest2({ queueId: 'q' }, Infinity)).rejects.toMatchObject(overLimit('_INBOX'));
    await expect(bus.requestJson('fits', {}, Infinity)).rejects.toMatchObject(overLimit('_INBOX'));
    expect(await other.requestJson('fits')).toEqual({ type: 'ok' });
  });

  test('what the next server refuses is reported and unlisted, until a server takes it again', async () => {
    const [roomy, tight] = await Promise.all([ownServer(), ownServer({ config: 'max_subscriptions: 10' })]);
    let { port } = roomy;
    const proxy = await openProxy({ port: () => port });
    const bus = await open(proxy);
    const service = await bus.addService({ name: 'calc', version: '1.0.0' });
    for (const name of ['a', 'b', 'c']) await service.addEndpoint(name, (message) => message.respond(name));
    port = tight.port;
    proxy.cut();
    await eventually(() => bus.errors).toMatchObject([overLimit('b'), overLimit('c')]);
    expect(subjectsOf(service)).toEqual(['a']);
    expect((await (await openClient(tight)).request('a', '', { timeout: 20_000 })).string()).toBe('a');

    port = roomy.port;
    proxy.cut();
    await eventually(() => subjectsOf(service)).toEqual(['a', 'b', 'c']);
    expect((await (await openClient(roomy)).request('c', '', { timeout: 20_000 })).string()).toBe('c');
    expect(bus.errors).toHaveLength(2);
  });

  test('a reload that denies a partition is reported, and one that denies an inbox fails its calls', async () => {
    const denying = (subject) =>
      `authorization { users: [{ user: me, password: mine, permissions: { subscribe: { deny: "${subject}" } } }] }`;
    const server = await ownServer({ config: denying('nothing') });
    const bus = await open(server, { user: 'me', pass: 'mine' });
    const service = await bus.serve({ queue: 'q', handler: () => {} });
    await server.reload(denying('q1'));
    await eventually(() => bus.errors).toMatchObject([
      { code: 'PERMISSION', message: expect.stringContaining('q1') },
    ]);
    expect(subjectsOf(service)).toEqual(['q0', 'q2', 'q3']);

    const waiting = outcome(bus.sendRequest2({ queueId: 'q' }, Infinity));
    await bus.requestJson('$SRV.PING');
    await server.reload(denying('_INBOX.>'));
    expect((await waiting).error).toMatchObject({ code: 'PERMISSION' });
    await eventually(() => subjectsOf(service)).toEqual(['q0', 'q1', 'q2', 'q3']);
  });

  test('only two refused logins in a row close the bus', async () => {
    const proxy = await openProxy(await ownServer({ config: 'authorization { token: good }' }));
    const tokens = [];
    const bus = await open(proxy, { authenticator: () => ({ auth_token: tokens.shift() ?? 'good' }) });
    for (let round = 0; round < 3; round++) {
      tokens.push('stale');
      proxy.cut();
      await reaches(bus, 'disconnected');
      await reaches(bus, 'connected');
    }
    tokens.push('stale', 'stale');
    proxy.cut();
    await reaches(bus, 'closed');
    expect(tokens).toEqual([]);
  });

  test('a server without headers carries errors all the same', async () => {
    const bus = await open(await ownServer({ config: 'no_header_support: true' }));
    const handler = (ctx, sender, { resource }) =>
      resource === 'rows' ? streaming(() => range(3))(ctx, sender) : sender.sendResponse({ statusCode: 404 });
    const service = await bus.serve({ queue: 'q', handler });
    await service.addEndpoint('busy', (message) => message.respondError(503, 'not now'));
    expect((await bus.sendRequest2({ queueId: 'q' })).response.statusCode).toBe(404);
    await expect(bus.requestJson('busy')).rejects.toMatchObject({ status: 503, message: 'not now' });
    expect(await outcome(bus.sendRequest2({ queueId: 'q', resource: 'rows' }))).toEqual({ values: range(3) });
    expect(bus.errors).toEqual([]);
  });

  test('a frozen server is left although the socket holds unsent data', async () => {
    const [frozen, spare] = await Promise.all([ownServer(), ownServer()]);
    await (await openBus({ servers: spare.url })).serve({ queue: 'q', handler: partition });
    const bus = await open({ url: [frozen.url, spare.url] }, { noRandomize: true, pingInterval: 300 });
    frozen.freeze();
    const dropped = reaches(bus, 'disconnected');
    const body = { padding: 'x'.repeat(500_000) };
    for (let count = 0; count < 32; count++) bus.requestJson('lost', body, 1).catch(() => {});
    await dropped;
    expect((await bus.sendRequest2({ queueId: 'q' })).response.json()).toBe(0);
  });
});
