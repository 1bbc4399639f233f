// npm run bench [-- --runs 3 --rounds 5 --ms 700 --only rows,echo64 --no-peers --write]
import { execSync } from 'node:child_process';
import { existsSync, writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { startNatsServer } from '../../dev/nats-server.js';
import { machine, publish } from '../support/report.js';
import { startWorker, type Worker } from '../support/worker.js';
import { drawChart } from './chart.js';
import { measureCodec } from './codec.js';
import { LAST_RELEASE, stageContenders } from './release.js';
import {
  BARE,
  compareWithRelease,
  CONTRACT,
  MOLECULER,
  OURS,
  PLAIN,
  ratioTable,
  released,
  ZOD,
  type Run,
} from './results.js';
import { measureScaling } from './scaling.js';
import type { Side } from './side.js';
import { WORKLOADS, type Sample, type WorkloadName } from './workloads.js';

const { values: flags } = parseArgs({
  options: {
    runs: { type: 'string', default: '3' },
    rounds: { type: 'string', default: '5' },
    ms: { type: 'string', default: '700' },
    only: { type: 'string' },
    'no-peers': { type: 'boolean' },
    write: { type: 'boolean' },
  },
});
const [runs, rounds, ms] = [Number(flags.runs), Number(flags.rounds), Number(flags.ms)];
const parts = [...Object.keys(WORKLOADS), 'scaling', 'codec'];
const chosen = flags.only?.split(',') ?? parts;
if (!(runs >= 1 && rounds >= 1 && ms > 0)) throw new Error('--runs, --rounds and --ms take positive numbers');
if (chosen.some((part) => !parts.includes(part))) throw new Error(`--only takes some of ${parts.join(',')}`);
if (flags.write && (flags.only || flags['no-peers'])) throw new Error('--write needs the whole benchmark');

/** By time, not by rounds: a stream's length follows the rate before it, so the first few are over at once. */
const WARM_UP_MS = 2000;
const here = (path: string): URL => new URL(path, import.meta.url);
const ours = {
  [OURS]: 'contenders/ibus.ts',
  [CONTRACT]: 'contenders/contract.ts',
  [ZOD]: 'contenders/contract-zod.ts',
  [PLAIN]: 'contenders/ibus-plain.ts',
};
const staged = stageContenders();
/** Each of ours runs next to its released twin, so that the machine has little time to drift between them. */
const twins = Object.entries(ours).flatMap(([name, path]): [string, string][] => [
  [name, path],
  [released(name), new URL(path, staged).href],
]);
const modules = {
  ...Object.fromEntries(twins),
  [BARE]: 'contenders/nats.ts',
};
const peers = {
  [MOLECULER]: '../peers/moleculer.ts',
  'NestJS 11': '../peers/nest.ts',
  'grpc-js 1.14': '../peers/grpc.ts',
  'connect-es 2': '../peers/connect.ts',
  'oRPC 1': '../peers/orpc.ts',
};
if (!flags['no-peers'] && !existsSync(here('../peers/node_modules/@orpc'))) {
  execSync('npm ci --no-audit --no-fund', { cwd: here('../peers'), stdio: 'inherit' });
}

const server = await startNatsServer();

/** Resolves to the last sample, or to nothing if the contender does not take part in the workload. */
async function warmUp(caller: Worker<Side>, workload: WorkloadName): Promise<Sample | undefined> {
  const end = performance.now() + WARM_UP_MS;
  let sample: Sample | undefined;
  do sample = await caller.call('run', workload, ms, sample?.rate);
  while (sample && performance.now() < end);
  return sample;
}

/** Each round runs every contender once, starting with another one each time. */
async function measure(
  callers: Map<string, Worker<Side>>,
  workload: WorkloadName,
): Promise<Map<string, Sample[]>> {
  const order = [];
  for (const [name, caller] of callers) {
    const warm = await warmUp(caller, workload);
    if (warm) order.push({ name, caller, rate: warm.rate });
  }
  const samples = new Map(order.map(({ name }) => [name, new Array<Sample>()]));
  for (let round = 0; round < rounds; round++) {
    for (const entry of order) {
      const sample = (await entry.caller.call('run', workload, ms, entry.rate))!;
      samples.get(entry.name)?.push(sample);
      entry.rate = sample.rate;
    }
    order.push(...order.splice(0, 1));
  }
  return samples;
}

/** In processes of its own, since what the compiler makes of the code differs from one to the next. */
async function wholeRun(number: number): Promise<Run> {
  const workers: Worker<Side>[] = [];
  const callers = new Map<string, Worker<Side>>();
  for (const [name, path] of Object.entries(flags['no-peers'] ? modules : { ...modules, ...peers })) {
    const start = (): Promise<Worker<Side>> => startWorker<Side>(here('side.ts'), [here(path).href]);
    const [handler, caller] = await Promise.all([start(), start()]);
    await caller.call('connect', await handler.call('serve', server.url));
    workers.push(handler, caller);
    callers.set(name, caller);
  }
  const run: Run = new Map();
  for (const workload of chosen.filter((part): part is WorkloadName => part in WORKLOADS)) {
    console.error(`run ${number}: ${workload}`);
    run.set(workload, await measure(callers, workload));
  }
  await Promise.all(workers.map((worker) => worker.kill()));
  return run;
}

const results: Run[] = [];
while (results.length < runs) results.push(await wholeRun(results.length + 1));

const comparison = compareWithRelease(results, Object.keys(ours), LAST_RELEASE);
const report = [
  `${machine(server.version)}; ${runs} runs of ${rounds} rounds of ${ms} ms.`,
  ratioTable(results),
  comparison.table,
];
if (chosen.includes('scaling')) report.push(await measureScaling(server.url, rounds));
if (chosen.includes('codec')) report.push(measureCodec(rounds));
await server.stop();
await publish('speed', report.join('\n\n'), flags.write);
if (flags.write) writeFileSync(here('../../docs/performance.svg'), drawChart(results));
for (const row of comparison.fallen) console.error(`More than 10% slower: ${row}`);
if (comparison.fallen.length > 0) process.exitCode = 1;
