import { setTimeout as delay } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { startCluster } from '../../dev/nats-cluster.js';
import { breachesIn } from '../../dev/turn-history.js';
import { createFleet, failure, keepCalling, until, useNewServer } from '../support/balance.js';
import { openClient } from '../support/harness.js';

async function openCluster(config?) {
  useNewServer();
  const cluster = await startCluster({ jetstream: true, config });
  onTestFinished(cluster.stop);
  const { streams } = await (await openClient(cluster.nodes[0].server)).jetstreamManager();
  const copiesOf = async ({ bucket }) => (await streams.info(`KV_${bucket}`)).config.num_replicas;
  return { ...cluster, streams, copiesOf };
}

test("with default options, the death of the bucket's leader fails no call and makes no two holders", async () => {
  const { nodes, leaderOf, copiesOf } = await openCluster();
  const maker = createFleet(nodes[0].server);
  await (await maker.join()).service.stop();
  expect(await copiesOf(maker)).toBe(3);
  const leader = await leaderOf(`KV_${maker.bucket}`);
  const others = nodes.filter((node) => node !== leader).map(({ server }) => server);
  const fleet = createFleet(others[0], { balance: { bucket: maker.bucket } });

  const holders = new Map();
  const overlaps = [];
  const options = {
    onAssigned: (partition) => (holders.has(partition) ? overlaps.push(partition) : holders.set(partition)),
    onRevoked: (partition) => holders.delete(partition),
    // So that some handler is at work at any moment.
    handler: () => delay(50),
  };
  const instances = await Promise.all(
    others.map(({ url }) => fleet.join({ bus: { servers: url }, ...options })),
  );
  await fleet.settled(...instances);
  const stopCalling = keepCalling((await fleet.openCaller()).call, 6);

  await leader.server.stop();
  await leaderOf(`KV_${maker.bucket}`);
  instances.push(await until(() => fleet.join(options), 60_000));
  await fleet.settled(...instances);
  expect((await stopCalling()).failures).toEqual([]);
  expect(overlaps).toEqual([]);
  expect(breachesIn(fleet.turns)).toEqual([]);
}, 120_000);

test('a bucket on a cluster that has a single copy is reported once, with the cure', async () => {
  const { nodes, copiesOf } = await openCluster();
  const { server } = nodes[0];
  async function expectSingleCopy(fleet, options, pattern) {
    const { bus, service } = await fleet.join(options);
    await service.stop();
    expect(await copiesOf(fleet)).toBe(1);
    expect(bus.errors).toMatchObject([failure('INVALID_ARGUMENT', pattern)]);
  }

  await expectSingleCopy(createFleet(server, { balance: { replicas: 1 } }), {}, /single copy.*--replicas 3/);

  const connection = await openClient(server);
  connection.info.version = '2.9.10';
  await expectSingleCopy(createFleet(server), { bus: { connection } }, /single copy.*upgrade/);

  await expect(createFleet(server, { balance: { replicas: 5 } }).join()).rejects.toMatchObject(
    failure('REMOTE', /no suitable peers.*lower balance.replicas/),
  );
}, 120_000);

test('the cure works on a running service', async () => {
  const { nodes, streams, copiesOf } = await openCluster();
  const fleet = createFleet(nodes[0].server, { balance: { replicas: 1 } });
  const first = await fleet.join();
  const stopCalling = keepCalling((await fleet.openCaller()).call, 6);
  await streams.update(`KV_${fleet.bucket}`, { num_replicas: 3 });
  const second = await fleet.join();
  await fleet.settled(first, second);
  expect([await copiesOf(fleet), second.bus.errors]).toEqual([3, []]);
  expect((await stopCalling()).failures).toEqual([]);
  expect(breachesIn(fleet.turns)).toEqual([]);
}, 120_000);

test('a cluster with only two nodes for streams gets one copy, and is told', async () => {
  const { nodes } = await openCluster((index) => (index === 2 ? 'server_tags: ["!jetstream"]' : ''));
  const { bus, service } = await createFleet(nodes[0].server).join();
  expect(service.partitions).toHaveLength(6);
  expect(bus.errors).toMatchObject([failure('INVALID_ARGUMENT', /single copy/)]);
}, 120_000);
