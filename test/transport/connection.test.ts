import { once } from 'node:events';
import { createServer } from 'node:net';
import { fileURLToPath } from 'node:url';
import { lastValueFrom, toArray } from 'rxjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createMemoryConnection } from '../../src/testing.js';
import { FAST_RECONNECT, openProxy, startProgram, tampered } from '../support/faults.js';
import { MODES, openBus, openClient, openClientV3, openPair, ownServer } from '../support/harness.js';
import { event, outcome, range, reaches } from '../support/streams.js';

const partition = (ctx, sender) => sender.sendJson(ctx.partition);

test('a server list may hold dead servers, and one of only those fails by name', async () => {
  const [dead, live] = await Promise.all([ownServer(), ownServer()]);
  await dead.stop();
  for (const servers of [
    `${dead.url}; ${live.url}`,
    `${dead.url},127.0.0.1:${live.port}`,
    [dead.url, live.url],
  ]) {
    const { call } = await openPair({ url: servers }, partition);
    expect((await call()).response.json()).toBe(0);
  }
  await expect(openBus({ servers: dead.url })).rejects.toMatchObject({
    code: 'CLOSED',
    message: expect.stringContaining(`cannot connect to NATS at 127.0.0.1:${dead.port}`),
  });
});

test('credentials and TLS come from connectionOptions or the URL', async () => {
  const [cert, key] = ['cert', 'key'].map((name) =>
    fileURLToPath(new URL(`../fixtures/tls/${name}.pem`, import.meta.url)),
  );
  const { url, port } = await ownServer({
    config: `tls { cert_file: "${cert}", key_file: "${key}" }\nauthorization { user: me, password: "p@ss" }`,
  });
  const tls = { caFile: cert };
  const { call } = await openPair({ url }, partition, {
    caller: { connectionOptions: { user: 'me', pass: 'p@ss', tls } },
    host: { servers: `tls://me:p%40ss@127.0.0.1:${port}`, connectionOptions: { tls } },
  });
  expect((await call()).response.json()).toBe(0);
  const wrong = await openBus({ servers: `me:wrong@127.0.0.1:${port}`, connectionOptions: { tls } }).catch(
    (error) => error,
  );
  expect(wrong.code).toBe('PERMISSION');
  expect(wrong.message).not.toContain('wrong');
  await expect(openBus({ servers: url })).rejects.toThrow(/certificate/);
  const plain = await ownServer();
  for (const connectionOptions of [undefined, { tls: undefined }, { tls: null }]) {
    await expect(openBus({ servers: `tls://127.0.0.1:${plain.port}`, connectionOptions })).rejects.toThrow(
      /tls/i,
    );
  }
});

test('close ends a redial to a host that never greets', async () => {
  const server = await ownServer();
  const silent = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => void silent.close());
  await once(silent, 'listening');
  const ports = [server.port];
  const proxy = await openProxy({ port: () => ports.shift() ?? silent.address().port });
  const bus = await openBus({ servers: proxy.url, connectionOptions: FAST_RECONNECT });
  proxy.cut();
  const [socket] = await once(silent, 'connection');
  await bus.close();
  await expect(once(socket.resume(), 'close')).resolves.toEqual([false]);
});

test('a max_payload that the server lowers later is honoured', async () => {
  const connection = createMemoryConnection();
  const { call } = await openPair([connection, connection], partition);
  connection.info.max_payload = 500;
  await expect(call({ extra: { padding: 'x'.repeat(500) } })).rejects.toMatchObject({ code: 'TOO_LARGE' });
});

test('a message that the client refuses is reported, and takes no other with it', async () => {
  const refusal = new Error('refused');
  const connection = tampered(createMemoryConnection(), (subject) => {
    if (subject === 'q1') throw refusal;
  });
  const { call, caller } = await openPair([connection, connection], partition);
  outcome(call({ wsid: 1 }));
  expect((await call({ wsid: 2 })).response.json()).toBe(2);
  expect(caller.errors).toEqual([refusal]);
});

test('after a server restart every partition answers again, also a call made meanwhile', async () => {
  const server = await ownServer();
  const bus = await openBus({ servers: server.url });
  const states = lastValueFrom(bus.status.pipe(toArray()));
  await bus.serve({ queue: 'q', parts: 2, currentPart: 1, handler: partition });
  await server.stop();
  await reaches(bus, 'disconnected');
  const meanwhile = bus.sendRequest2({ queueId: 'q', wsid: 1 });
  const serving = bus.serve({ queue: 'q', parts: 2, currentPart: 2, handler: partition });
  await ownServer({ port: server.port });
  expect((await meanwhile).response.json()).toBe(1);
  await serving;
  for (const wsid of range(4))
    expect((await bus.sendRequest2({ queueId: 'q', wsid })).response.json()).toBe(wsid);
  await bus.close();
  expect(await states).toEqual(['connected', 'disconnected', 'connected', 'closed']);
  expect(bus.errors).toEqual([]);
});

describe.each([
  ['nats 2', openClient],
  ['nats 3', openClientV3],
])('with %s', (_name, open) => {
  test('when reconnects run out, calls reject with CLOSED and the application is told', async () => {
    const server = await ownServer();
    const bus = await openBus({
      connection: await open(server, { ...FAST_RECONNECT, maxReconnectAttempts: 2 }),
    });
    const service = await bus.serve({ queue: 'q', handler: () => {} });
    const pending = outcome(bus.sendRequest2({ queueId: 'q' }, Infinity));
    await server.stop();
    expect(await lastValueFrom(bus.status)).toBe('closed');
    expect((await pending).error.code).toBe('CLOSED');
    await expect(bus.sendRequest2({ queueId: 'q' })).rejects.toMatchObject({ code: 'CLOSED' });
    expect(await service.stopped).toMatchObject({ code: 'CLOSED' });
    expect(bus.errors).toMatchObject([{ code: 'CLOSED' }]);
  });

  test('a connection that is down when the bus adopts it holds the first call back', async () => {
    const server = await ownServer();
    const proxy = await openProxy(server);
    const connection = await open(proxy, { reconnectTimeWait: 500 });
    await (await openBus({ servers: server.url })).serve({ queue: 'q', handler: partition });
    const statuses = connection.status()[Symbol.asyncIterator]();
    proxy.cut();
    while ((await statuses.next()).value.type !== 'disconnect');
    const bus = await openBus({ connection });
    expect((await bus.sendRequest2({ queueId: 'q' })).response.json()).toBe(0);
  });

  test('a redial that is cut after the greeting is given up at once', async () => {
    const server = await ownServer();
    const dying = createServer((socket) => {
      socket.write('INFO {"version":"2.9.10","max_payload":1024}\r\n');
      socket.once('data', () => socket.destroy());
    }).listen(0, '127.0.0.1');
    onTestFinished(() => void dying.close());
    await once(dying, 'listening');
    const ports = [server.port, dying.address().port];
    const proxy = await openProxy({ port: () => ports.shift() ?? server.port });
    const bus = await openBus({ connection: await open(proxy, { ...FAST_RECONNECT, timeout: 3_600_000 }) });
    proxy.cut();
    await reaches(bus, 'disconnected');
    await reaches(bus, 'connected');
    expect(ports).toEqual([]);
  });

  test('a redial that is refused once repeats no state, and serve still resolves', async () => {
    const [good, bad] = await Promise.all([
      ownServer(),
      ownServer({ config: 'authorization { token: other }' }),
    ]);
    const ports = [good.port, bad.port];
    const proxy = await openProxy({ port: () => ports.shift() ?? good.port });
    const bus = await openBus({ connection: await open(proxy, FAST_RECONNECT) });
    const states = lastValueFrom(bus.status.pipe(toArray()));
    proxy.cut();
    await reaches(bus, 'disconnected');
    await bus.serve({ queue: 'q', handler: partition });
    await bus.close();
    expect(await states).toEqual(['connected', 'disconnected', 'connected', 'closed']);
  });

  test("an endpoint's answer given while disconnected is sent on reconnecting", async () => {
    const server = await ownServer();
    const proxy = await openProxy(server);
    const host = await openBus({ connection: await open(proxy, FAST_RECONNECT) });
    const asked = event();
    await (await host.addService({ name: 'calc', version: '1.0.0' })).addEndpoint('late', asked.resolve);
    const reply = (await openClient(server)).request('late', '', { timeout: 20_000 });
    const message = await asked;
    proxy.cut();
    await reaches(host, 'disconnected');
    message.respond('kept');
    expect((await reply).string()).toBe('kept');
  });

  test('a response given while disconnected is sent on reconnecting', async () => {
    const server = await ownServer();
    const proxy = await openProxy(server);
    const asked = event();
    const connections = [await open(server, { inboxPrefix: 'mine' }), await open(proxy, FAST_RECONNECT)];
    const replies = connections[0].subscribe('mine.>')[Symbol.asyncIterator]();
    const { call, host } = await openPair(connections, (_ctx, sender) => asked.resolve(sender));
    const result = call();
    const sender = await asked;
    proxy.cut();
    await reaches(host, 'disconnected');
    sender.sendJson('kept');
    expect((await result).response.json()).toBe('kept');
    expect((await replies.next()).value.string()).toContain('kept');
  });
});

test.each(Object.keys(MODES))(
  'after 200 exchanges of each ending nothing is held, and the process exits: %s',
  async (mode) => {
    const server = await ownServer();
    const program = startProgram('endings', [server.url, JSON.stringify(MODES[mode])]);
    const exit = once(program, 'exit');
    const { before, after, outcomes, subscriptionsAfterClose } = await program.message();
    expect(outcomes).toEqual({
      success: ['ok'],
      stream: ['ok'],
      error: ['REMOTE'],
      cancel: ['ok'],
      'no responders': ['NO_RESPONDERS'],
      'never read': ['ok'],
      timeout: ['TIMEOUT'],
    });
    expect(after).toEqual(before);
    expect([after.listeners, subscriptionsAfterClose]).toEqual([0, 0]);
    expect(await exit).toEqual([0, null]);
  },
);
