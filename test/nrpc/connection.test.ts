import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { describe, expect, test, vi } from 'vitest';
import { internalsOf } from '../../src/bus/internals.js';
import { createNrpcClient, serveNrpc } from '../../src/nrpc/index.js';
import { createMemoryConnection } from '../../src/testing.js';
import { Stock } from '../fixtures/nrpc/gen/depot_pb.js';
import { openBus, ownServer, sharedServer } from '../support/harness.js';
import { collect, openStock, serialOf, stalling } from '../support/nrpc.js';
import { aborted, event, reaches } from '../support/streams.js';

const server = sharedServer();
const dock = { params: { region: 'eu', dock: 'd' } };

/** Starts a stream, and resolves to the rest of it once its first item has come. */
async function midStream(stock) {
  const iterator = stock.listItems({}, Infinity)[Symbol.asyncIterator]();
  await iterator.next();
  return iterator;
}

describe('stopping', () => {
  function gated(gate) {
    return async function* () {
      yield { serial: 1n };
      await gate;
      yield { serial: 2n };
    };
  }

  test.for(['caller', 'host'])('closing the bus of the %s lets a stream finish', async (side) => {
    const gate = event();
    const pair = await openStock(server, { listItems: gated(gate), ping() {} });
    const rest = await midStream(pair.stock);
    const closed = pair[side].close();
    const refusal = side === 'caller' ? 'CLOSED' : 'NO_RESPONDERS';
    await expect.poll(async () => (await collect(pair.stock.ping())).error?.code).toBe(refusal);
    gate.resolve();
    expect(await collect(rest, serialOf)).toEqual({ values: [2] });
    await closed;
  });

  test("after the grace period, a caller's calls and subscriptions end with CLOSED", async () => {
    const seen = event();
    const { stock, caller } = await openStock(server, { listItems: stalling(seen), ping: () => event() });
    const results = [stock.ping(), stock.arrivals(dock), await midStream(stock)].map((each) => collect(each));
    await caller.close({ graceMs: 10 });
    expect((await Promise.all(results)).map(({ error }) => error.code)).toEqual(Array(3).fill('CLOSED'));
    expect((await seen).code).toBe('NO_CONSUMER');
  });

  test('after the grace period, a server answers what runs and what waits', async () => {
    const seen = event();
    const methods = { listItems: stalling(seen), ping() {}, note() {} };
    const { stock, service } = await openStock(server, methods, {
      serve: { concurrency: 1, maxWaitMs: Infinity },
    });
    const running = collect(await midStream(stock));
    const waiting = collect(stock.ping());
    await stock.note({});
    await service.stop({ graceMs: 10 });
    expect((await running).error).toMatchObject({
      type: 'SERVER',
      message: expect.stringMatching(/stopped/),
    });
    expect((await waiting).error).toMatchObject({
      type: 'SERVERTOOBUSY',
      message: 'Worker pool shutting down',
    });
    expect([(await seen).code, await service.stopped]).toEqual(['CLOSED', undefined]);
  });

  test('a connection that closes for good ends both sides', async () => {
    const connection = createMemoryConnection();
    const seen = event();
    const { stock, service, host } = await openStock([connection, connection], { listItems: stalling(seen) });
    const results = [stock.arrivals(dock), await midStream(stock)].map((each) => collect(each));
    await connection.close();
    const errors = (await Promise.all(results)).map(({ error }) => error);
    expect([...errors, await seen, await service.stopped].map(({ code }) => code)).toEqual(
      Array(4).fill('CLOSED'),
    );
    await expect(serveNrpc(host, Stock, {})).rejects.toMatchObject({ code: 'CLOSED' });
  });
});

describe('a dropped connection', () => {
  test('fails a stream on both sides; calls, replies and subscriptions outlast it', async () => {
    const first = await ownServer();
    const bus = await openBus({ servers: first.url, connectionOptions: { reconnectTimeWait: 50 } });
    const [seen, started, gate] = [event(), event(), event()];
    const getItem = () => (started.resolve(), gate);
    const service = await serveNrpc(bus, Stock, { listItems: stalling(seen), getItem, ping() {} });
    const stock = createNrpcClient(bus, Stock, { params: { region: 'eu' }, timeout: Infinity });
    const arrivals = stock.arrivals(dock)[Symbol.asyncIterator]();
    const rest = collect(await midStream(stock));
    const answeredMeanwhile = stock.getItem({});
    await started;

    await first.stop();
    await reaches(bus, 'disconnected');
    expect([(await rest).error.code, (await seen).code]).toEqual(['DATA_LOSS', 'DATA_LOSS']);
    gate.resolve({ serial: 4n });
    const madeMeanwhile = [stock.ping(), service.publish.arrivals({ serial: 5n }, dock)];
    await ownServer({ port: first.port });
    await Promise.all(madeMeanwhile);
    expect([await answeredMeanwhile, (await arrivals.next()).value].map(serialOf)).toEqual([4, 5]);
  });

  test("of the server alone is told to the stream's caller", async () => {
    const connection = createMemoryConnection();
    const [dropped, restored] = [event(), event()];
    async function* status() {
      yield await dropped;
      yield await restored;
    }
    const seen = event();
    const { stock } = await openStock([connection, { ...connection, status }], { listItems: stalling(seen) });
    const rest = collect(await midStream(stock));
    dropped.resolve({ type: 'disconnect' });
    await seen;
    restored.resolve({ type: 'reconnect' });
    expect((await rest).error).toMatchObject({ type: 'SERVER', message: expect.stringMatching(/dropped/) });
  });
});

test('a move to another node that cannot vouch for the items fails the stream, and stops its source', async () => {
  const seen = event();
  const { stock, caller } = await openStock(server, { listItems: stalling(seen) });
  const { transport } = internalsOf(caller).context;
  const [subscribe, publish] = [vi.spyOn(transport, 'subscribe'), vi.spyOn(transport, 'publish')];
  const rest = collect(await midStream(stock));
  const [[, { onDoubt }]] = subscribe.mock.calls;
  const [[, , reply]] = publish.mock.calls;
  onDoubt(reply);
  expect([(await rest).error.code, (await seen).code]).toEqual(['DATA_LOSS', 'NO_CONSUMER']);
});

describe('permissions', () => {
  const user = (name, publish, subscribe) =>
    `{ user: ${name}, password: p, permissions: { publish: ${JSON.stringify(publish)}, subscribe: ${JSON.stringify(subscribe)} } }`;
  const service = 'acme.v1.*.stock.>';
  const users = [
    user('caller', [service, '_INBOX.*.*.heartbeat'], ['_INBOX.*.*', 'acme.v1.*.stock.arrivals.>']),
    user('host', ['_INBOX.>', 'acme.v1.*.stock.arrivals.>'], [service, '_INBOX.>']),
    user('nobody', ['other'], ['_INBOX.>']),
    user('beatless', [service], ['_INBOX.>']),
    user('deaf', ['_INBOX.>'], [service]),
  ];
  const guarded = sharedServer({ config: `authorization { users: [${users.join(', ')}] }` });
  const as = (name) => ({ connectionOptions: { user: name, pass: 'p' } });
  const open = (caller, host, methods) => openStock(guarded, methods, { caller: as(caller), host: as(host) });

  test('those in the manual are enough', async () => {
    const seen = event();
    const { stock, service, caller, host } = await open('caller', 'host', {
      listItems: stalling(seen),
      ping() {},
    });
    const arrivals = stock.arrivals(dock)[Symbol.asyncIterator]();
    await stock.ping();
    await service.publish.arrivals({}, dock);
    await arrivals.next();
    await (await midStream(stock)).return();
    expect([(await seen).code, caller.errors, host.errors]).toEqual(['NO_CONSUMER', [], []]);
  });

  test('a denial is PERMISSION in every pattern', async () => {
    const { stock, caller } = await open('nobody', 'host', {});
    for (const call of [
      stock.ping,
      stock.note,
      stock.listItems,
      stock.getItem.poll,
      () => stock.arrivals(dock),
    ])
      expect((await collect(call({}))).error?.code).toBe('PERMISSION');
    await expect(serveNrpc(caller, Stock, {})).rejects.toMatchObject({ code: 'PERMISSION' });
  });

  test('a permission that is taken away ends a subscription, and discovery stops claiming the methods', async () => {
    const allowing = (...subjects) =>
      `authorization { users: [${user('u', ['>'], ['_INBOX.>', '$SRV.>', ...subjects])}] }`;
    const own = await ownServer({ config: allowing('acme.>') });
    const { stock, service, host } = await openStock(own, { ping() {} }, { caller: as('u'), host: as('u') });
    const arrivals = collect(stock.arrivals(dock));
    await stock.ping();
    await own.reload(allowing());
    expect((await arrivals).error).toMatchObject({
      code: 'PERMISSION',
      subject: 'acme.v1.eu.stock.arrivals.d',
    });
    await expect.poll(() => host.errors.map(({ code }) => code), { timeout: 10_000 }).toEqual(['PERMISSION']);
    expect(service.info().endpoints).toEqual([]);
  });

  test('a denied heartbeat fails the stream', async () => {
    const { stock } = await open('beatless', 'host', { listItems: stalling(event()) });
    expect((await collect(stock.listItems({}))).error.code).toBe('PERMISSION');
  });

  test('a server that may not hear heartbeats says so to both sides', async () => {
    const listItems = async (_query, ctx) => (await aborted(ctx.signal), []);
    const { stock, host } = await open('caller', 'deaf', { listItems });
    expect((await collect(stock.listItems({}))).error.message).toMatch(/subscribe to .*heartbeat/);
    expect(host.errors.map(({ code }) => code)).toEqual(['PERMISSION']);
  });
});

describe('the package', () => {
  const node = (args, env?) =>
    promisify(execFile)(process.execPath, args, { env: { ...process.env, ...env } });

  test.for(['memory', 'a server'])('the example runs over %s, and exits', async (where) => {
    const NATS_URL = where === 'memory' ? '' : server.url;
    const { stdout } = await node(['--import', 'tsx', 'examples/nrpc/main.ts'], { NATS_URL });
    expect(stdout.trim().split('\n')).toEqual([
      'serving library.*.catalog.>',
      'found Middlemarch (1871) at the north branch',
      'streamed The Moonstone',
      'streamed The Time Machine',
      'CLIENT error: no book is called Dracula',
      'arrived Dracula',
    ]);
  });

  test('the entry loads by require', async () => {
    const { stdout } = await node(['-p', 'Object.keys(require("ibus-nats/nrpc")).join()']);
    expect(stdout.trim()).toBe('NrpcError,createNrpcClient,serveNrpc');
  });
});
