// Balanced instances on a JetStream cluster, under one fault after another, and a check of their history.
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { createBus } from 'ibus-nats';
import { packagedNatsServer } from '../../dev/nats-binary.js';
import { startCluster } from '../../dev/nats-cluster.js';
import { breachesIn, sharedNow, type Freeze, type Turn } from '../../dev/turn-history.js';
import { settled, startInstance, type Instance } from './balance-fleet.js';
import { seeded } from './script.js';

const PARTITIONS = 12;
const LEASE_MS = 2000;

interface Recorded {
  readonly worker: Instance;
  readonly journal: string;
  killedAt?: number;
}

/** Each round brings every kind of fault once, in an order that the seed fixes. */
export async function runBalanceChaos(
  seed: number,
  rounds: number,
): Promise<{ report: string; passed: boolean }> {
  // A replicated bucket needs a newer server than Debian's.
  process.env.NATS_SERVER_BIN = packagedNatsServer();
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

  async function add(): Promise<void> {
    const journal = join(folder, String(all.length));
    writeFileSync(journal, '');
    const balance = { leaseMs: LEASE_MS, replicas: 3 };
    const worker = await startInstance({ servers, partitions: PARTITIONS, balance, journal });
    all.push({ worker, journal });
    await worker.call('serve');
  }

  async function kill(instance: Recorded): Promise<void> {
    await instance.worker.kill();
    instance.killedAt = sharedNow();
  }

  const faults: (() => Promise<void>)[] = [
    async function restartGracefully() {
      const leaver = pick(living());
      await add();
      await leaver.worker.call('close');
      await kill(leaver);
    },
    async function killInstance() {
      await kill(pick(living()));
      await add();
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

  while (all.length < 3) await add();
  const connectionOptions = { ignoreClusterUpdates: true };
  const caller = await createBus({ servers, connectionOptions, queues: { ledger: PARTITIONS } });
  let [calls, running] = [0, true];
  const answers = (wsid: number): Promise<boolean> =>
    caller.sendRequest2({ queueId: 'ledger', wsid, resource: String(++calls) }, 2 * LEASE_MS).then(
      ({ response }) => response?.statusCode === 200,
      () => false,
    );
  const lanes = Array.from({ length: 2 * PARTITIONS }, async (_, lane) => {
    while (running) if (!(await answers(lane))) await delay(50);
  });

  let unserved = 0;
  try {
    for (let round = 0; round < rounds; round++) {
      const order = faults.map((fault) => ({ fault, rank: random() })).sort((a, b) => a.rank - b.rank);
      for (const { fault } of order) await fault().then(() => settle());
    }
    for (let partition = 0; partition < PARTITIONS; partition++) {
      let tries = 100;
      while (tries > 0 && !(await answers(partition))) await delay(100, tries--);
      if (tries === 0) unserved++;
    }
  } finally {
    running = false;
    await Promise.all(lanes);
    await Promise.all([caller.close(), ...living().map(kill)]);
    await cluster.stop();
  }

  const turns = all.flatMap(turnsOf);
  rmSync(folder, { recursive: true });
  const breaches = breachesIn(turns, freezes);
  const repeats = turns.length - new Set(turns.map(({ call }) => call)).size;
  const owners = new Set(turns.map(({ partition, epoch }) => `${partition} ${epoch}`)).size;
  const report =
    `Balanced partitions, on nats-server ${cluster.nodes[0]!.server.version}: ${rounds * faults.length} faults, ` +
    `${turns.length.toLocaleString('en')} turns, ${owners - PARTITIONS} changes of owner. ` +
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
