// A three-node cluster, four service processes and three callers, and the faults that befall them.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { createBus, type Bus } from 'ibus-nats';
import { startCluster } from '../../dev/nats-cluster.js';
import { startWorker } from '../support/worker.js';
import { CONNECTION_OPTIONS, LIMITS, QUEUES, seeded } from './script.js';

export const FAULTS = ['nodes killed', 'connections cut', 'nodes retired', 'services killed'] as const;
type Fault = (typeof FAULTS)[number];

export interface Plan {
  readonly seed: number;
  readonly exchanges: number;
  /** At most; a small run has them closer together, so that each kind comes twice. */
  readonly exchangesPerFault: number;
  readonly faults: readonly Fault[];
}

export interface History<Result> {
  readonly results: Map<number, Result>;
  /** For each time that an exchange's handler began: when that process was killed, if it was. */
  readonly runs: Map<number, (number | undefined)[]>;
  readonly faults: Fault[];
  readonly seconds: number;
  readonly serverVersion: string;
}

const IN_FLIGHT = 96;
const PAUSE_MS = 200;

/** Runs `exchange` for each number of the plan, many at a time, with one fault after another among them. */
export async function underFaults<Result>(
  plan: Plan,
  exchange: (bus: Bus, number: number) => Promise<Result>,
): Promise<History<Result>> {
  const random = seeded(plan.seed);
  const pick = <T>(items: readonly T[]): T => items[Math.floor(random() * items.length)] as T;
  const { nodes, stop } = await startCluster();
  const servers = nodes.map(({ proxy }) => proxy.url).join(',');
  const folder = mkdtempSync(join(tmpdir(), 'ibus-nats-'));
  const journals = new Map<string, number | undefined>();

  async function startService(part: number) {
    const journal = join(folder, String(journals.size));
    journals.set(journal, undefined);
    const worker = await startWorker(new URL('service.ts', import.meta.url), [
      servers,
      String(part),
      journal,
    ]);
    return { part, journal, worker };
  }
  const services = await Promise.all([1, 1, 2, 2].map(startService));
  const callers = await Promise.all(
    nodes.map(() =>
      createBus({ servers, connectionOptions: CONNECTION_OPTIONS, queues: QUEUES, limits: LIMITS }),
    ),
  );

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
      journals.set(service.journal, performance.now());
      Object.assign(service, await startService(service.part));
    },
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
      results.set(number, await exchange(callers[lane % callers.length]!, number));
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
    await Promise.all(services.map(({ worker }) => worker.kill()));
    await stop();
    rmSync(folder, { recursive: true });
  }
}

function runsIn(journals: Map<string, number | undefined>): History<never>['runs'] {
  const runs: History<never>['runs'] = new Map();
  for (const [journal, killedAt] of journals)
    for (const number of readFileSync(journal, 'utf8').split('\n').slice(0, -1).map(Number))
      runs.set(number, [...(runs.get(number) ?? []), killedAt]);
  return runs;
}
