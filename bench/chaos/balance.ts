// Balanced instances of this build and of release 1.1 on a JetStream cluster, under one fault after another, and a check of their history.
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { createBus } from 'ibus-nats';
import { buildRelease, type Release } from '../../dev/compat/release.js';
import { packagedNatsServer } from '../../dev/nats-binary.js';
import { startCluster } from '../../dev/nats-cluster.js';
import { breachesIn, sharedNow, type Freeze, type Turn } from '../../dev/turn-history.js';
import { settled, startInstance, type Instance } from './balance-fleet.js';
import { seeded } from './script.js';

const PARTITIONS = 12;
const LEASE_MS = 2000;
const HOOK_TIMEOUT_MS = 1000;
const BUCKET_STREAM = 'KV_ibus-leases';
/** A partition that gives no answer for this long counts as unserved. */
const SERVED_WITHIN_MS = 15_000;

interface Recorded {
  readonly worker: Instance;
  readonly journal: string;
  readonly release: Release | undefined;
  killedAt?: number;
}

/** Each round brings every kind of fault once, in an order that the seed fixes. */
export async function runBalanceChaos(
  seed: number,
  rounds: number,
): Promise<{ report: string; passed: boolean }> {
  // A replicated bucket needs a newer server than Debian's.
  process.env.NATS_SERVER_BIN = packagedNatsServer();
  buildRelease('1.1');
  const cluster = await startCluster({ jetstream: true });
  const servers = cluster.nodes.map(({ proxy }) => proxy.url).join(',');
  const folder = mkdtempSync(join(tmpdir(), 'ibus-nats-'));
  const random = seeded(seed);
  const pick = <T>(items: readonly T[]): T => items[Math.floor(random() * items.length)] as T;
  const all: Recorded[] = [];
  const freezes: Freeze[] = [];
  const living = (): Recorded[] => all.filter(({ killedAt }) => killedAt === undefined);
  const settle = (among = living()): Promise<void> =>
    settled(
      among.map(({ worker }) => worker),
      PARTITIONS,
    );

  /** @param prepare Runs before the instance serves. */
  async function add(release?: Release, prepare?: (worker: Instance) => Promise<void>): Promise<Recorded> {
    const journal = join(folder, String(all.length));
    writeFileSync(journal, '');
    const balance = { leaseMs: LEASE_MS, ...(!release && { hookTimeoutMs: HOOK_TIMEOUT_MS }) };
    const worker = await startInstance({ servers, partitions: PARTITIONS, balance, release, journal });
    const instance = { worker, journal, release };
    all.push(instance);
    await prepare?.(worker);
    await worker.call('serve');
    return instance;
  }

  async function kill(instance: Recorded): Promise<void> {
    await instance.worker.kill();
    instance.killedAt = sharedNow();
  }

  async function retire(instance: Recorded): Promise<void> {
    await instance.worker.call('close');
    await kill(instance);
  }

  /** The others have to serve everything while its hook is broken, and it has to get its share back afterwards. */
  async function outlast(sick: Recorded): Promise<void> {
    for (const limit = performance.now() + 30_000; !(await sick.worker.call('faultyCalls')); await delay(25))
      if (performance.now() > limit) throw new Error('the broken hook was never called');
    await countUnserved();
    await sick.worker.call('mendHooks');
    await settle();
    await retire(sick);
  }

  const faults: (() => Promise<void>)[] = [
    async function restartGracefully() {
      const leaver = pick(living());
      await add(leaver.release);
      await retire(leaver);
    },
    async function killInstance() {
      const victim = pick(living());
      await kill(victim);
      await add(victim.release);
    },
    async function breakOnAssigned() {
      await outlast(await add(undefined, (worker) => worker.call('breakHook', 'onAssigned', 'throws')));
    },
    async function hangOnAssigned() {
      await outlast(await add(undefined, (worker) => worker.call('breakHook', 'onAssigned', 'hangs')));
    },
    async function hangOnRevoked() {
      // With one instance fewer its share is four, so it has to give up a partition when the next one joins.
      await retire(pick(living().filter(({ release }) => !release)));
      await settle();
      const sick = pick(living().filter(({ release }) => !release));
      await sick.worker.call('breakHook', 'onRevoked', 'hangs');
      await add();
      await outlast(sick);
      await add();
    },
    async function killBucketLeader() {
      const leader = await cluster.leaderOf(BUCKET_STREAM);
      await leader.server.stop();
      await cluster.leaderOf(BUCKET_STREAM);
      await countUnserved();
      await leader.restart();
    },
    async function freezeInstance() {
      const frozen = pick(living());
      const [pid, start] = [await frozen.worker.call('pid'), sharedNow()];
      process.kill(pid, 'SIGSTOP');
      await settle(living().filter((each) => each !== frozen)).finally(() => process.kill(pid, 'SIGCONT'));
      freezes.push({ instance: frozen.journal, start, end: sharedNow() });
    },
    async function killNode() {
      const node = pick(cluster.nodes);
      await node.server.stop();
      await delay(LEASE_MS * 1.5);
      await node.restart();
    },
    async function stallConnections() {
      const { proxy } = pick(cluster.nodes);
      proxy.stall();
      await delay(LEASE_MS * 1.5);
      proxy.cut();
    },
  ];

  // The current build makes the bucket, with the copies that it chooses by default.
  for (const release of [undefined, '1.1', undefined, '1.1'] as const) await add(release);
  const connectionOptions = { ignoreClusterUpdates: true };
  const caller = await createBus({ servers, connectionOptions, queues: { ledger: PARTITIONS } });
  let [calls, unserved, running] = [0, 0, true];
  const answers = (wsid: number): Promise<boolean> =>
    caller.sendRequest2({ queueId: 'ledger', wsid, resource: String(++calls) }, 2 * LEASE_MS).then(
      ({ response }) => response?.statusCode === 200,
      () => false,
    );
  const lanes = Array.from({ length: 2 * PARTITIONS }, async (_, lane) => {
    while (running) if (!(await answers(lane))) await delay(50);
  });

  async function countUnserved(): Promise<void> {
    const limit = performance.now() + SERVED_WITHIN_MS;
    const awaitAnswer = async (partition: number): Promise<void> => {
      for (; performance.now() < limit; await delay(100)) if (await answers(partition)) return;
      unserved++;
    };
    await Promise.all(Array.from({ length: PARTITIONS }, (_, partition) => awaitAnswer(partition)));
  }

  try {
    for (let round = 0; round < rounds; round++) {
      const order = faults.map((fault) => ({ fault, rank: random() })).sort((a, b) => a.rank - b.rank);
      for (const { fault } of order) {
        await fault();
        await settle();
        await countUnserved();
      }
    }
  } finally {
    running = false;
    await Promise.all(lanes);
    await Promise.all([caller.close(), ...living().map(kill)]);
    await cluster.stop();
  }

  const turns = all.flatMap(turnsOf);
  const oldTurns = all.filter(({ release }) => release).flatMap(turnsOf).length;
  rmSync(folder, { recursive: true });
  const breaches = breachesIn(turns, freezes);
  const repeats = turns.length - new Set(turns.map(({ call }) => call)).size;
  const owners = new Set(turns.map(({ partition, epoch }) => `${partition} ${epoch}`)).size;
  const report =
    `Balanced partitions, on nats-server ${cluster.nodes[0]!.server.version}: ${rounds * faults.length} faults, ` +
    `${turns.length.toLocaleString('en')} turns (${oldTurns.toLocaleString('en')} on release 1.1), ` +
    `${owners - PARTITIONS} changes of owner. ` +
    `Overlaps or falling epochs: ${breaches.length}; run twice: ${repeats}; left unserved: ${unserved}.`;
  return { report: [report, ...breaches].join('\n'), passed: breaches.length + repeats + unserved === 0 };
}

function turnsOf({ journal, killedAt = Infinity }: Recorded): (Turn & { call: string })[] {
  const lines = readFileSync(journal, 'utf8')
    .split('\n')
    .map((line) => line.split(' '));
  const ends = new Map(
    lines.filter(([edge]) => edge === 'end').map(([, call, , , time]) => [call, Number(time)]),
  );
  return lines
    .filter(([edge]) => edge === 'start')
    .map(([, call = '', partition, epoch = '', time]) => ({
      instance: journal,
      call,
      partition: Number(partition),
      epoch: BigInt(epoch),
      start: Number(time),
      end: ends.get(call) ?? killedAt,
    }));
}
