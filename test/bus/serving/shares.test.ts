import { expect, test, vi } from 'vitest';
import { openBus, ownServer } from '../../support/harness.js';

const handler = ({ partition }, sender) => sender.sendJson(partition);

test('a service with no room for the subjects of uploads says so, serves on, and can still call', async () => {
  const server = await ownServer({ config: 'max_subscriptions: 40' });
  const bus = await openBus({ servers: server.url, queues: { q: 20 } });
  await bus.serve({ queue: 'q', handler });
  expect(bus.errors).toMatchObject([{ message: expect.stringMatching(/max_subscriptions.*not uploads/) }]);
  const { response } = await bus.sendRequest2({ queueId: 'q', wsid: 19 });
  expect(response.json()).toBe(19);
});

test('a partition that the server takes away is no longer claimed', async () => {
  const denying = (subject) =>
    `authorization { users: [{ user: a, password: a, permissions: { subscribe: { deny: ${subject} } } }] }`;
  const server = await ownServer({ config: denying('nothing') });
  const bus = await openBus({ servers: server.url, connectionOptions: { user: 'a', pass: 'a' } });
  const service = await bus.serve({ queue: 'q', handler });
  await server.reload(denying('q1'));
  await vi.waitFor(() => expect(service.partitions).toEqual([0, 2, 3]), 20_000);
  expect(service.info().metadata['ibus.served']).toBe('0,2-3');
  expect(await bus.requestJson(`$IBUS.q.${service.id}.PARTITIONS`)).toMatchObject({ total: 3 });
});
