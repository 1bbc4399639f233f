import { expect, test } from 'vitest';
import { encodeRequest } from '../../src/codec/index.js';
import { readServiceError, StatusError } from '../../src/index.js';
import { MODES, openBus, openClient, openPair, ownServer, sharedServer } from '../support/harness.js';
import { arrived, discovered, hanging } from '../support/services.js';
import { counting, drain, event, firstElements, outcome, streaming } from '../support/streams.js';

const server = sharedServer();
const ok = (_ctx, sender) => sender.sendJson('ok');
const firstEndpoint = async (service) => (await service.stats()).endpoints[0];

test('serve is a service with an endpoint for each of its partitions', async () => {
  const host = await openBus({ servers: server.url, queues: { 'shop.orders': 4 }, wire: 'leading' });
  const service = await host.serve({ queue: 'shop.orders', parts: 2, currentPart: 2, handler: ok });
  await host.sendRequest2({ queueId: 'shop.orders', wsid: 3 });
  const nc = await openClient(server);

  const metadata = {
    'ibus.queue': 'shop.orders',
    'ibus.partitions': '4',
    'ibus.served': '2-3',
    'ibus.wire': 'leading',
  };
  expect(await discovered(nc, 'ping', 1)).toMatchObject([
    { name: 'shop_orders', id: service.id, version: '0.0.0', metadata },
  ]);
  expect((await discovered(nc, 'info', 1, 'shop_orders'))[0].endpoints).toEqual(
    ['2', '3'].map((number) => ({
      name: `shop_orders${number}`,
      subject: `shop.orders${number}`,
      queue_group: `shop.orders${number}`,
      metadata: { 'ibus.partition': number },
    })),
  );
  const [{ endpoints }] = await discovered(nc, 'stats', 1, 'shop_orders', service.id);
  expect(endpoints.map((each) => each.num_requests)).toEqual([0, 1]);
});

test('it takes the identity that it is given, and further endpoints', async () => {
  const identity = { name: 'shop', version: '2.0.0', description: 'orders', metadata: { zone: 'a' } };
  const { service } = await openPair(server, ok, { serve: identity });
  await service.addEndpoint('health', (message) => message.respond('up'));
  const nc = await openClient(server);
  expect(await discovered(nc, 'info', 1, 'shop')).toMatchObject([identity]);
  expect((await nc.request('health')).string()).toBe('up');
});

test.each(Object.keys(MODES))('statistics cover a whole %s stream and its late failure', async (mode) => {
  const release = event();
  const source = async function* () {
    yield 1;
    await release;
    throw new StatusError(502, 'cursor broke');
  };
  const { service, call } = await openPair(server, streaming(source), MODES[mode]);
  const { sections } = await call();
  const start = performance.now();
  expect((await firstEndpoint(service)).num_requests).toBe(0);
  await new Promise(setImmediate);
  const held = performance.now() - start;
  release.resolve();
  expect((await drain(sections)).error.code).toBe('REMOTE');

  const stats = await firstEndpoint(service);
  expect(stats).toMatchObject({ num_requests: 1, num_errors: 1, last_error: 'cursor broke' });
  expect(stats.processing_time).toBeGreaterThan(held * 1e6);
});

test('a caller that leaves is no error, and one that is kept waiting too long is', async () => {
  const left = await openPair(
    server,
    streaming(() => counting()),
  );
  const { sections } = await left.call();
  for await (const section of sections) {
    await section.elements[Symbol.asyncIterator]().return();
    break;
  }
  await left.service.stop();
  expect(await firstEndpoint(left.service)).toMatchObject({ num_requests: 1, num_errors: 0 });

  const late = await openPair(server, hanging().handler);
  await outcome(late.call({}, 50));
  await arrived(late);
  await late.service.stop();
  expect(await firstEndpoint(late.service)).toMatchObject({ num_requests: 1, num_errors: 1 });
});

test.each([
  ['399', (_ctx, sender) => sender.sendJson({}, 399), undefined],
  ['400', (_ctx, sender) => sender.sendJson({}, 400), { code: 400, description: 'Bad Request' }],
  [
    'a StatusError',
    () => Promise.reject(new StatusError(404, 'no\norder')),
    { code: 404, description: 'no order' },
  ],
  ['a rejection', () => Promise.reject(new Error('secret')), { code: 500, description: 'internal error' }],
])('the error headers and statistics of %s', async (_name, handler, error) => {
  const { service } = await openPair(server, handler);
  const reply = await (await openClient(server)).request('q0', encodeRequest({ queueId: 'q' }));
  expect(readServiceError(reply)).toEqual(error);
  expect(await firstEndpoint(service)).toMatchObject({
    num_errors: error ? 1 : 0,
    last_error: error?.description ?? '',
  });
});

test('discovery: false answers neither discovery nor management, and still counts', async () => {
  const { caller, service, call } = await openPair(server, ok, { serve: { discovery: false } });
  await call();
  for (const subject of ['$SRV.PING', `$IBUS.q.${service.id}.PARTITIONS`])
    await expect(caller.requestJson(subject)).rejects.toMatchObject({ code: 'NO_RESPONDERS' });
  expect((await firstEndpoint(service)).num_requests).toBe(1);
});

test.each(['"$SRV.>"', '"$IBUS.>"', '"$SRV.>", "$IBUS.>"'])(
  'a user who may not subscribe to %s still serves, and is told once',
  async (denied) => {
    const permissions = `permissions: { subscribe: { deny: [${denied}] } }`;
    const { port } = await ownServer({
      config: `authorization { users: [{ user: u, password: p, ${permissions} }] }`,
    });
    const { host, call } = await openPair(
      { url: `u:p@127.0.0.1:${port}` },
      streaming(() => [1, 2]),
    );
    const elements = await firstElements((await call()).sections);
    expect((await elements.next()).value.json()).toBe(1);
    expect(host.errors).toMatchObject([
      { code: 'PERMISSION', message: expect.stringMatching(/discovery: false/) },
    ]);
  },
);
