// Many streams on one connection.
import { expect, test } from 'vitest';
import { openProxy } from '../support/faults.js';
import { openPair, ownServer } from '../support/harness.js';
import { outcome, range, streaming } from '../support/streams.js';

const chunk = new Uint8Array(40_000);
const handler = (ctx, sender, request) =>
  request.resource === 'ping'
    ? sender.sendJson('pong')
    : streaming(() => Array(Number(request.resource)).fill(chunk))(ctx, sender);

async function readAll({ call, caller, host }, streams, chunks) {
  const states = [];
  for (const bus of [caller, host]) bus.status.subscribe((state) => states.push(state));
  const read = () => outcome(call({ resource: String(chunks) }, 100_000), (element) => element.data.length);
  const outcomes = await Promise.all(range(streams).map(read));
  expect(new Set(outcomes.map(({ values, error }) => error ?? values.length))).toEqual(new Set([chunks]));
  expect(states).toEqual(['connected', 'connected']);
}

test(
  '2,000 streams to one caller finish, and stay within a small max_pending',
  { timeout: 120_000 },
  async () => {
    await readAll(await openPair(await ownServer({ config: 'max_pending: 4MB' }), handler), 2000, 3);
  },
);

test.each([
  ['caller', 'toClient'],
  ['host', 'toServer'],
])(
  'a slow link of the %s delays streams, and fails neither them nor a short call',
  async (side, direction) => {
    const server = await ownServer();
    const proxy = await openProxy(server);
    proxy.throttle({ [direction]: 1_000_000 });
    const pair = await openPair(server, handler, { [side]: { servers: proxy.url } });
    let reading = true;
    const streams = readAll(pair, 16, 11).finally(() => (reading = false));
    while (reading) expect((await pair.call({ resource: 'ping' }, 3000)).response.json()).toBe('pong');
    await streams;
  },
);
