// Balanced instances of a release and of the current build, in one lease bucket.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { breachesIn, sharedNow } from '../../dev/turn-history.js';
import { expectEven, JETSTREAM, keepCalling, until } from '../support/balance.js';
import { openClient, ownServer } from '../support/harness.js';
import { range } from '../support/streams.js';
import { bothWays, openBusOf, SINCE_1_1 } from './builds.js';

const PARTITIONS = 6;
const queues = { q: PARTITIONS };

const settled = (...instances) =>
  until(() =>
    expectEven(
      instances.map(({ service }) => service.partitions),
      PARTITIONS,
    ),
  );

async function openFleet() {
  const server = await ownServer(JETSTREAM);
  const turns = [];
  let joined = 0;

  async function join(build, { leaseMs = undefined, ...options } = {}) {
    const instance = `instance ${++joined}, of ${build}`;
    const connection = await openClient(server);
    const bus = await openBusOf(build, { connection, queues, ...options });
    async function handler({ partition, epoch }, sender) {
      const start = sharedNow();
      await nextTurn();
      turns.push({ instance, partition, epoch, start, end: sharedNow() });
      await sender.sendJson(instance);
    }
    const service = await bus.serve({ queue: 'q', handler, balance: { leaseMs } });
    return { instance, connection, bus, service };
  }

  const caller = await openBusOf('current', { servers: server.url, queues });
  const call = async (wsid) => (await caller.sendRequest2({ queueId: 'q', wsid }, 25_000)).response.json();
  return { turns, join, call };
}

describe.each(bothWays(SINCE_1_1))('%s makes the bucket, and %s joins', (first, second) => {
  test('replacing the instances one by one fails no call, and runs none twice', async () => {
    const { turns, join, call } = await openFleet();
    const running = [await join(first), await join(first)];
    const all = [...running];
    await settled(...running);
    const stopCalling = keepCalling(call, PARTITIONS);
    for (let replaced = 0; replaced < 2; replaced++) {
      running.push(await join(second));
      all.push(running.at(-1));
      await settled(...running);
      await running.shift().bus.close();
      await settled(...running);
    }
    const { answered, failures } = await stopCalling();
    expect([failures, breachesIn(turns), all.flatMap(({ bus }) => bus.errors)]).toEqual([[], [], []]);
    expect(turns).toHaveLength(answered);
  });

  test('the share of an instance that vanishes is taken over, at higher epochs', async () => {
    const { turns, join, call } = await openFleet();
    const [lost, heir] = [await join(first, { leaseMs: 2000 }), await join(second)];
    const callAll = () => Promise.all(range(PARTITIONS).map(call));
    await settled(lost, heir);
    expect(new Set(await callAll())).toEqual(new Set([lost.instance, heir.instance]));
    await lost.connection.close();
    await settled(heir);
    expect(new Set(await callAll())).toEqual(new Set([heir.instance]));
    expect(breachesIn(turns)).toEqual([]);
  });

  test('another partition count is refused', async () => {
    const { join } = await openFleet();
    await join(first);
    await expect(join(second, { queues: { q: 5 } })).rejects.toThrow(/partitions/);
  });
});
