import { expect, onTestFinished, test, vi } from 'vitest';
import { packagedNatsServer } from '../../dev/nats-binary.js';
import { startCluster } from '../../dev/nats-cluster.js';
import { breachesIn } from '../../dev/turn-history.js';
import { createFleet, until, upTo } from '../support/balance.js';
import { openClient } from '../support/harness.js';

test('killing the JetStream leader makes no two holders, and leaves nothing unserved', async () => {
  vi.stubEnv('NATS_SERVER_BIN', packagedNatsServer());
  onTestFinished(() => void vi.unstubAllEnvs());
  const { nodes, stop } = await startCluster({ jetstream: true });
  onTestFinished(stop);
  const urls = nodes.map(({ server }) => server.url);
  const fleet = createFleet({ url: urls.join() }, { balance: { replicas: 3, leaseMs: 2000 } });

  const holders = new Map();
  const overlaps = [];
  const hooks = {
    onAssigned: (partition) => (holders.has(partition) ? overlaps.push(partition) : holders.set(partition)),
    onRevoked: (partition) => holders.delete(partition),
  };
  const instances = await Promise.all(urls.map((servers) => fleet.join({ bus: { servers }, ...hooks })));
  const { call } = await fleet.openCaller();
  const callAll = () => Promise.all(upTo(6).map((partition) => call(partition)));
  await fleet.settled(...instances);
  await callAll();

  const { streams } = await (await openClient(nodes[0].server)).jetstreamManager();
  const { cluster } = await streams.info(`KV_${fleet.bucket}`);
  await nodes[Number(cluster.leader.replace('node', ''))].server.stop();
  // Only a new leader can let one more in.
  instances.push(await until(() => fleet.join(hooks), 60_000));
  await fleet.settled(...instances);
  await until(callAll);
  expect(overlaps).toEqual([]);
  expect(breachesIn(fleet.turns)).toEqual([]);
}, 120_000);
