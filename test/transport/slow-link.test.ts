import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { createServer } from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { jsonEndpoint } from '../../src/index.js';
import { FAST_RECONNECT, openProxy } from '../support/faults.js';
import { openBus, ownServer } from '../support/harness.js';
import { range, reaches } from '../support/streams.js';

async function behindProxy() {
  const server = await ownServer();
  const proxy = await openProxy(server);
  const host = await openBus({ servers: server.url });
  const service = await host.addService({ name: 'sizes', version: '1.0.0' });
  await service.addEndpoint(
    'pad',
    jsonEndpoint('padded', ({ size }) => ({ padding: 'x'.repeat(size as number) })),
  );
  const bus = await openBus({
    servers: proxy.url,
    connectionOptions: { ...FAST_RECONNECT, pingInterval: 400 },
  });
  return { proxy, bus };
}

test.each([
  ['one message to the server', { toServer: 100_000 }, 1, { size: 0, padding: 'x'.repeat(300_000) }],
  ['many messages to the server', { toServer: 2_000_000 }, 60, { size: 0, padding: 'x'.repeat(100_000) }],
  ['one message from the server', { toClient: 20_000 }, 1, { size: 60_000 }],
])('a server is not taken for dead over the many ping intervals of %s', async (_name, rates, count, body) => {
  const { proxy, bus } = await behindProxy();
  const states = [];
  bus.status.subscribe((state) => states.push(state));
  proxy.throttle(rates);
  const replies = await Promise.all(range(count).map(() => bus.requestJson('pad', body, 25_000)));
  expect(replies.map(({ padding }) => padding.length)).toEqual(Array(count).fill(body.size));
  expect(states).toEqual(['connected']);
});

test('a link that has gone dead is left, though its server greets others', async () => {
  const { proxy, bus } = await behindProxy();
  proxy.stall();
  await reaches(bus, 'disconnected');
  expect(await bus.requestJson('pad', { size: 1 })).toEqual({ type: 'padded', padding: 'x' });
});

test('nor is a server taken for dead where TLS comes before its greeting', async () => {
  const [cert, key] = ['cert', 'key'].map((name) => `${import.meta.dirname}/../fixtures/tls/${name}.pem`);
  const server = await ownServer({
    config: `tls { cert_file: "${cert}", key_file: "${key}" }\nallow_non_tls: true`,
  });
  const host = await openBus({ servers: server.url, connectionOptions: { tls: null } });
  await host.serve({ queue: 'q', handler: (_ctx, sender, { body }) => sender.sendJson(body.length) });
  // A proxy that ends TLS, as a server with handshake_first would, in front of the slow link.
  const slow = await openProxy(server);
  const front = createServer({ cert: readFileSync(cert), key: readFileSync(key) }, (near) => {
    const far = connect(Number(new URL(slow.url).port), '127.0.0.1');
    for (const socket of [near, far])
      socket.on('error', () => {}).on('close', () => (near.destroy(), far.destroy()));
    near.pipe(far).pipe(near);
  }).listen(0, '127.0.0.1');
  await once(front, 'listening');
  onTestFinished(() => void front.close());
  const tls = { caFile: cert, handshakeFirst: true };
  const bus = await openBus({
    servers: `127.0.0.1:${front.address().port}`,
    connectionOptions: { tls, pingInterval: 400 },
  });
  const states = [];
  bus.status.subscribe((state) => states.push(state));
  slow.throttle({ toServer: 100_000 });
  const { response } = await bus.sendRequest2({ queueId: 'q', body: Buffer.alloc(250_000) }, 25_000);
  expect([response.json(), states]).toEqual([250_000, ['connected']]);
});
