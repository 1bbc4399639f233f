// Run by Jest without any configuration.
const ibus = require('ibus-nats');
const { createPostman } = require('ibus-nats/postman');
const { createMemoryConnection } = require('ibus-nats/testing');
const entryPoints = require('./entry-points.cjs');
const mainJob = require('./main-job.cjs');

jest.setTimeout(60_000);
afterEach(() => jest.useRealTimers());

test.each(entryPoints)('%s loads', (name) => expect(Object.keys(require(name))).not.toEqual([]));

test('the main job runs against a server', () => mainJob(ibus, { servers: process.env.NATS_URL }));

test('the main job runs in memory', () => mainJob(ibus, { connection: createMemoryConnection() }));

test('the Postman bridge gets past loading its optional peers', async () => {
  const url = process.env.NATS_URL.replace('nats:', 'amqp:');
  await expect(createPostman({ url, service: 'a' })).rejects.toMatchObject({ code: 'CLOSED' });
});

test('under fake timers, streams flow and timeouts pass', async () => {
  jest.useFakeTimers();
  const bus = await ibus.createBus({ connection: createMemoryConnection(), queues: { q: 1 } });
  const rows = Array.from({ length: 50_000 }, (_, index) => index);
  await bus.serve({
    queue: 'q',
    handler: (_ctx, sender, { resource }) =>
      resource && sender.stream((out) => out.sendArraySection('rows', [], rows)),
  });
  const seen = [];
  for await (const section of (await bus.sendRequest2({ queueId: 'q', resource: 'rows' })).sections)
    for await (const element of section.elements) seen.push(element.json());
  expect(seen).toEqual(rows);

  const late = bus.sendRequest2({ queueId: 'q' }, 60_000).catch((error) => error);
  await jest.advanceTimersByTimeAsync(60_000);
  expect((await late).code).toBe('TIMEOUT');
  await bus.close();
});
