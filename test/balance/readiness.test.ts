import { expect, test } from 'vitest';
import { deferred } from '../../src/async/promises.js';
import { createFleet, JETSTREAM, until } from '../support/balance.js';
import { ownServer, sharedServer } from '../support/harness.js';

const server = sharedServer(JETSTREAM);

test('an instance is ready once onAssigned is through for its share, and until it begins to stop', async () => {
  const fleet = createFleet(server, { partitions: 4 });
  const first = await fleet.join();
  const loaded = deferred();
  const second = await fleet.join({ onAssigned: (partition) => partition === 3 && loaded.promise });
  await fleet.settled(first, second);
  expect([first.service.ready, second.service.ready]).toEqual([true, false]);
  loaded.resolve();
  await until(() => expect(second.service.ready).toBe(true));
  const stopped = second.service.stop();
  expect(second.service.ready).toBe(false);
  await stopped;
});

test('it stays ready while it takes on the partitions of another', async () => {
  const fleet = createFleet(server, { partitions: 2 });
  const leaver = await fleet.join();
  const loaded = deferred();
  const { service } = await fleet.join({ onAssigned: (partition) => partition === 0 && loaded.promise });
  await (await fleet.openCaller()).call(1);
  await until(() => expect(service.partitions).toEqual([1]));
  await leaver.service.stop();
  await until(() => expect(service.partitions).toEqual([0, 1]));
  expect(service.ready).toBe(true);
  loaded.resolve();
});

test('a spare instance is ready without a partition', async () => {
  const fleet = createFleet(server, { partitions: 1 });
  await fleet.join();
  const { service } = await fleet.join();
  expect([service.ready, service.partitions]).toEqual([true, []]);
});

test('a service without balance is ready while it is connected', async () => {
  const own = await ownServer();
  const { service } = await createFleet(own).join({ balance: false });
  expect(service.ready).toBe(true);
  await own.stop();
  await until(() => expect(service.ready).toBe(false));
  await ownServer({ port: own.port });
  await until(() => expect(service.ready).toBe(true));
});
