// A three-node cluster, four service processes and three callers, a gateway, and the faults that befall them.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { createBus, type Bus } from 'ibus-nats';
import { startCluster } from '../../dev/nats-cluster.js';
import { startWorker } from '../support/worker.js';
import { openFrontDoor } from './front-door.js';
import { busOptions, seeded } from './script.js';

export const FAULTS = ['nodes killed', 'connections cut', 'nodes retired', 'services killed'] as const;
type Fault = (typeof FAULTS)[number] | 'gateways killed';

export interface Plan {
  readonly seed: number;
  readonly exchanges: number;
  /** At most; a small run has them closer together, so that each kind comes twice. */
  readonly exchangesPerFault: number;
  readonly faults: readonly Fault[];
}

export interface History<Result> {
  readonly results: Map<number, Result>;
  /** How often each exchange's handler began. */
  readonly runs: Map<number, number>;
  readonly faults: Fault[];
  readonly seconds: number;
  readonly serverVersion: string;
}

const IN_FLIGHT = 96;
const PAUSE_MS = 200;
const PROGRESS_EVERY = 10_000;

/** Runs `exchange` for each number of the plan, many at a time, with one fault after another among them. */
export async function underFaults<Result>(
  plan: Plan,
  exchange: (bus: Bus, number: number, gatewayUrl: string) => Promise<Result>,
): Promise<History<Result>> {
  const random = seeded(plan.seed);
  const pick = <T>(items: readonly T[]): T => items[Math.floor(random() * items.length)] as T;
  const { nodes, stop } = await startCluster();
  const servers = nodes.map(({ proxy }) => proxy.url).join(',');
  const folder = mkdtempSync(join(tmpdir(), 'ibus-nats-'));
  const journals: string[] = [];

  async function startService(part: number) {
    const journal = join(folder, String(journals.length));
    journals.push(journal);
    const worker = await startWorker(new URL('service.ts', import.meta.url), [
      servers,
      String(part),
      journal,
    ]);
    return { part, worker };
  }
  const [services, callers, door] = await Promise.all([
    Promise.all([1, 1, 2, 2].map(startService)),
    Promise.all(nodes.map(() => createBus(busOptions(servers)))),
    openFrontDoor(servers),
  ]);

  const causes: Record<Fault, () => Promise<void>> = {
    async 'nodes killed'() {
      const node = pick(nodes);
      await node.server.stop();
      await delay(PAUSE_MS);
      await node.restart();
    },
    async 'connections cut'() {
      const { proxy } = pick(nodes);
      proxy.stall();
      await delay(PAUSE_MS / 4);
      proxy.cut();
    },
    async 'nodes retired'() {
      const node = pick(nodes);
      await Promise.race([node.server.lameDuck(), delay(5 * PAUSE_MS)]);
      await node.server.stop();
      await node.restart();
    },
    async 'services killed'() {
      const service = pick(services);
      await service.worker.kill();
      Object.assign(service, await startService(service.part));
    },
    'gateways killed': () => door.killGateway(),
  };

  const faults: Fault[] = [];
  let round: Fault[] = [];
  function causeFault(): Promise<void> {
    if (round.length === 0) round = [...plan.faults];
    const fault = pick(round);
    round = round.filter((other) => other !== fault);
    faults.push(fault);
    return causes[fault]();
  }

  const spacing = Math.min(plan.exchangesPerFault, Math.ceil(plan.exchanges / (2 * plan.faults.length + 1)));
  const results = new Map<number, Result>();
  let started = 0;
  let repaired = Promise.resolve();
  let gate = repaired;
  async function callLoop(lane: number): Promise<void> {
    while (started < plan.exchanges) {
      const number = plan.seed * 1_000_000 + ++started;
      // One fault at a time, each among exchanges under way: new ones wait while a fault is overdue.
      if (started % spacing === 0) {
        gate = repaired;
        repaired = gate.then(() => delay(PAUSE_MS / 4)).then(causeFault);
      }
      await gate;
      results.set(number, await exchange(callers[lane % callers.length]!, number, door.url));
      if (results.size % PROGRESS_EVERY === 0)
        console.error(`${results.size} of ${plan.exchanges} exchanges`);
    }
  }

  const began = performance.now();
  try {
    await Promise.all(Array.from({ length: IN_FLIGHT }, (_, lane) => callLoop(lane)));
    const seconds = Math.round((performance.now() - began) / 1000);
    await repaired;
    return { results, runs: runsIn(journals), faults, seconds, serverVersion: nodes[0]!.server.version };
  } finally {
    await Promise.all(callers.map((bus) => bus.close({ graceMs: 0 })));
    await Promise.all([door.close(), ...services.map(({ worker }) => worker.kill())]);
    await stop();
    rmSync(folder, { recursive: true });
  }
}

function runsIn(journals: string[]): Map<number, number> {
  const runs = new Map<number, number>();
  for (const journal of journals)
    for (const number of readFileSync(journal, 'utf8').split('\n').slice(0, -1).map(Number))
      runs.set(number, (runs.get(number) ?? 0) + 1);
  return runs;
}
