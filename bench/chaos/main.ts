// npm run chaos [-- --exchanges 10000 --seed 1 --write]
// The seed fixes the exchanges and the order of the faults; their timing is the machine's.
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { createBus } from 'ibus-nats';
import { startCluster } from '../../dev/nats-cluster.js';
import { machine, publish, table } from '../support/report.js';
import { startWorker } from '../support/worker.js';
import { LIMITS, QUEUES, seeded } from './script.js';
import { runExchange } from './verdict.js';

const { values: flags } = parseArgs({
  options: {
    exchanges: { type: 'string', default: '10000' },
    seed: { type: 'string', default: '1' },
    write: { type: 'boolean' },
  },
});
const [total, seed] = [Number(flags.exchanges), Number(flags.seed)];
if (!Number.isInteger(total) || total < 1 || !Number.isInteger(seed))
  throw new Error('--exchanges and --seed take integers');

const IN_FLIGHT = 96;
const EXCHANGES_PER_FAULT = 150;
const PAUSE_MS = 200;

const random = seeded(seed);
const pick = <T>(items: readonly T[]): T => items[Math.floor(random() * items.length)] as T;
const counts = new Map(['whole', 'failed loudly', 'wrong or short', 'hung'].map((kind) => [kind, 0]));
const codes = new Map<string, number>();
const faults = new Map<string, number>();
const countIn = (map: Map<string, number>, key: string): unknown => map.set(key, (map.get(key) ?? 0) + 1);

const cluster = await startCluster();
const { nodes } = cluster;
const servers = nodes.map(({ proxy }) => proxy.url).join(',');
const startService = (part: number) =>
  startWorker(new URL('service.ts', import.meta.url), [servers, String(part)]);
const services = await Promise.all(
  [1, 1, 2, 2].map(async (part) => ({ part, worker: await startService(part) })),
);
const callers = await Promise.all(
  nodes.map(() =>
    createBus({ servers, connectionOptions: { ignoreClusterUpdates: true }, queues: QUEUES, limits: LIMITS }),
  ),
);

const FAULTS = {
  async 'nodes killed'() {
    const node = pick(nodes);
    await node.server.stop();
    await delay(PAUSE_MS);
    await node.restart();
  },
  async 'services killed'() {
    const service = pick(services);
    await service.worker.kill();
    service.worker = await startService(service.part);
  },
  async "a node's connections cut"() {
    const { proxy } = pick(nodes);
    proxy.stall();
    await delay(PAUSE_MS / 4);
    proxy.cut();
  },
};

let started = 0;
let repaired = Promise.resolve();
let gate = repaired;

function causeFault(): Promise<void> {
  const [name, cause] = pick(Object.entries(FAULTS));
  countIn(faults, name);
  return cause();
}

async function callLoop(lane: number): Promise<void> {
  while (started < total) {
    const number = ++started;
    // One fault at a time, each among exchanges under way: new ones wait while a fault is overdue.
    if (number % EXCHANGES_PER_FAULT === 0) {
      gate = repaired;
      repaired = gate.then(() => delay(PAUSE_MS / 2)).then(causeFault);
    }
    await gate;
    const verdict = await runExchange(callers[lane % callers.length]!, seed * 1_000_000 + number);
    countIn(counts, verdict.kind);
    if (verdict.kind === 'failed loudly') countIn(codes, verdict.code);
    if (verdict.kind !== 'whole') await delay(PAUSE_MS);
  }
}

const began = performance.now();
await Promise.all(Array.from({ length: IN_FLIGHT }, (_, lane) => callLoop(lane)));
const seconds = Math.round((performance.now() - began) / 1000);
await repaired;
await Promise.all([...callers.map((bus) => bus.close()), ...services.map(({ worker }) => worker.kill())]);
await cluster.stop();

const list = (map: Map<string, number>): string =>
  [...map]
    .sort()
    .map(([name, count]) => `${name}: ${count}`)
    .join(', ');
const report = [
  `${machine(nodes[0]!.server.version)}; seed ${seed}, ${seconds} s. Faults: ${list(faults)}.`,
  table(
    ['Exchanges', ...counts.keys()],
    [[total, ...counts.values()].map((count) => count.toLocaleString('en'))],
  ),
  `The loud failures: ${list(codes) || 'none'}.`,
];
await publish('chaos', report.join('\n\n'), flags.write);
// A run in which nothing gets through would prove nothing.
if (counts.get('wrong or short') || counts.get('hung') || (counts.get('whole') ?? 0) < total / 4)
  process.exitCode = 1;
