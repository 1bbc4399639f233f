import { expect, test } from 'vitest';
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
