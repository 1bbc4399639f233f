import { describe, expect, test } from 'vitest';
import { createClient, defineContract, serveContract, stream, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { tampered } from '../support/faults.js';
import { openBus, openClient, openPair, sharedServer } from '../support/harness.js';
import { collect, openStock, stalling } from '../support/nrpc.js';
import { openTelemetry } from '../support/otel.js';
import { arrived, hanging } from '../support/services.js';
import { event, outcome, range, streaming } from '../support/streams.js';

const server = sharedServer();
const ok = (_ctx, sender) => sender.sendJson('ok');
const LEVELS = ['ibus_client_open_streams', 'ibus_server_open_streams', 'ibus_server_backlog'];

test('durations are in seconds, on both sides', async () => {
  const { sum, scrape } = await openTelemetry({ methods: { q: ['get'] } });
  const { call } = await openPair(server, ok);
  const startedAt = performance.now();
  await call({ resource: 'get' });
  const seconds = (performance.now() - startedAt) / 1000;
  const labels = { rpc_system_name: 'ibus', rpc_method: 'q/get', rpc_status_code: '200', ibus_queue: 'q' };
  for (const side of ['client', 'server']) {
    const name = `rpc_${side}_call_duration`;
    expect(await scrape()).toContain(`# UNIT ${name} s\n`);
    expect(await sum(`${name}_count`, labels)).toBe(1);
    expect(await sum(`${name}_sum`)).toSatisfy((measured) => measured > 0 && measured <= seconds);
    expect(await sum(`${name}_bucket`, { le: '7.5' })).toBe(1);
  }
});

test('nothing that a peer makes up becomes a label', async () => {
  const { sum, scrape, spans } = await openTelemetry();
  const shop = defineContract({ queue: 'shop', methods: { get: unary({}) } });
  const { call, host } = await openPair(server, ok, { queues: { q: 4, ...shop.queues } });
  await serveContract(host, shop, { handlers: { get: () => 1 } });
  await openStock(server, { ping() {} });
  const peer = await openClient(server);
  for (const index of range(3)) {
    await call({ resource: `madeup${index}` });
    await call({ queueId: 'shop', resource: `madeup${index}` });
    await peer.request(`acme.v1.eu.stock.madeup${index}`);
    await peer.request(`acme.v1.madeup${index}.stock.ping`);
  }
  expect(await scrape()).not.toContain('madeup');
  expect(await sum('rpc_server_call_duration_count', { rpc_method: '_OTHER' })).toBe(9);
  expect(await sum('rpc_server_call_duration_count', { rpc_method: 'depot.Stock/Ping' })).toBe(3);
  expect(spans()[0].attributes).toMatchObject({ 'rpc.method_original': 'madeup0', 'ibus.partition': 0 });
});

describe('open streams and backlog rise, and fall back to zero', () => {
  async function openLevels() {
    const { sum } = await openTelemetry();
    return () => Promise.all(LEVELS.map((name) => sum(name)));
  }

  test('in the core', async () => {
    const levels = await openLevels();
    const pair = await openPair(server, hanging().handler);
    const streams = [pair.call({ resource: 'stream' }), pair.call({ resource: 'stream' })];
    await Promise.all(streams);
    const ends = [...streams, ...range(4).map(() => pair.call())].map((call) => outcome(call));
    await arrived(pair);
    expect(await levels()).toEqual([2, 2, 3]);
    await pair.service.stop({ graceMs: 0 });
    await Promise.all(ends);
    expect(await levels()).toEqual([0, 0, 0]);
  });

  test("in a contract's own line", async () => {
    const levels = await openLevels();
    const gate = event();
    const shop = defineContract({ queue: 'shop', methods: { get: unary({}) } });
    const bus = await openBus({ servers: server.url, queues: shop.queues });
    await serveContract(bus, shop, { limits: { get: 1 }, handlers: { get: () => gate } });
    const calls = range(3).map(() => createClient(bus, shop).get());
    await expect.poll(levels, { timeout: 10_000 }).toEqual([0, 0, 2]);
    gate.resolve();
    await Promise.all(calls);
    expect(await levels()).toEqual([0, 0, 0]);
  });

  test('in nRPC', async () => {
    const levels = await openLevels();
    const serve = { concurrency: 1, maxWaitMs: Infinity };
    const { stock, service } = await openStock(
      server,
      { listItems: stalling(event()), ping() {} },
      { serve },
    );
    const ends = [stock.listItems({}), stock.ping()].map((call) => collect(call));
    await expect.poll(levels, { timeout: 10_000 }).toEqual([1, 1, 1]);
    await service.stop({ graceMs: 0 });
    await Promise.all(ends);
    expect(await levels()).toEqual([0, 0, 0]);
  });
});

test('a retry is counted, within one span of the client', async () => {
  const { sum, spans } = await openTelemetry();
  const bus = await openBus({ servers: server.url });
  const call = bus.sendRequest2({ queueId: 'q' }, { retry: 'safe', timeout: 25_000 });
  await expect
    .poll(() => sum('ibus_client_retries_total'), { timeout: 10_000, interval: 5 })
    .toBeGreaterThan(0);
  await bus.serve({ queue: 'q', handler: ok });
  await call;
  expect(spans()).toHaveLength(2);
  expect(await sum('ibus_client_retries_total', { ibus_queue: 'q' })).toBe(spans()[1].events.length);
  expect(await sum('rpc_client_call_duration_count')).toBe(1);
});

test('a stream that is resumed counts as a retry of its method', async () => {
  const { sum } = await openTelemetry();
  const shop = defineContract({ queue: 'shop', methods: { list: stream({ cursor: (row) => row }) } });
  const bus = await openBus({ servers: server.url, queues: shop.queues });
  const read = event();
  async function* list(_input, { cursor }) {
    yield cursor === undefined ? 1 : 2;
    if (cursor === undefined) throw await read.then(() => new StatusError(503, 'away'));
  }
  await serveContract(bus, shop, { handlers: { list } });
  expect(await collect(createClient(bus, shop).list(), (row) => (read.resolve(), row))).toEqual({
    values: [1, 2],
  });
  expect(await sum('ibus_client_retries_total', { rpc_method: 'shop/list' })).toBe(1);
});

test('a repair is counted by the side that sends again', async () => {
  const { sum } = await openTelemetry();
  let large = 0;
  const lossy = tampered(await openClient(server), (_subject, data) =>
    data.length > 1000 && ++large === 2 ? 0 : 1,
  );
  const rows = range(8).map((index) => `${index}`.repeat(50_000));
  const { call } = await openPair(
    [await openClient(server), lossy],
    streaming(() => rows),
  );
  expect(await outcome(call())).toEqual({ values: rows });
  expect(await sum('ibus_server_repairs_total', { ibus_queue: 'q' })).toBeGreaterThan(0);
  expect(await sum('ibus_client_repairs_total')).toBe(0);
});
