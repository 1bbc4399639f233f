// npm run bench:gateway [-- --write] [--release] [--only speed|memory]
// The speed of the gateway on both adapters, and its memory with a slow client. --release adds 1.1's listener.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { Agent, get, type IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { buildRelease, folderOf } from '../../dev/compat/release.js';
import { startNatsServer } from '../../dev/nats-server.js';
import { figure, machine, median, publish, table } from '../support/report.js';
import { startWorker } from '../support/worker.js';
import { call, file, FORMATS, items, rows, type Accept, type Load } from './loads.js';
import type { Side } from './side.js';

const ROWS = 1_000_000;
const ITEMS = 300_000;
const CALLS = 10_000;
const CALLERS = 20;
const SMALL_PADDING = 77;
const LARGE_PADDING = 977;
const SLOW_BYTES_PER_SECOND = 40e6;
const RUNS = 5;
const LIMIT_MS = 1_200_000;

const { values: flags } = parseArgs({
  options: { write: { type: 'boolean' }, release: { type: 'boolean' }, only: { type: 'string' } },
});
if (flags.only && (flags.write || !['speed', 'memory'].includes(flags.only)))
  throw new Error('--only takes speed or memory, and cannot go with --write');

interface Subject {
  readonly name: string;
  readonly adapter: 'node' | 'fetch';
  readonly folder: string;
}

const ADAPTERS: Subject[] = [
  { name: 'createGateway', adapter: 'node', folder: '.' },
  { name: 'createFetchHandler', adapter: 'fetch', folder: '.' },
];
const RELEASED: Subject = { name: 'createGateway of 1.1', adapter: 'node', folder: folderOf('1.1') };

const agent = new Agent({ keepAlive: true });

async function download(port: number, { path, accept, digest }: Load, bytesPerSecond = Infinity) {
  const start = performance.now();
  const request = get({ host: '127.0.0.1', port, path, agent, headers: { accept } });
  const [response] = (await once(request, 'response')) as [IncomingMessage];
  const hash = createHash('sha1');
  let bytes = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    hash.update(chunk);
    bytes += chunk.length;
    const ahead = start + (1000 * bytes) / bytesPerSecond - performance.now();
    if (ahead > 1) await sleep(ahead);
  }
  if (hash.digest('hex') !== digest) throw new Error(`${path} did not deliver the expected bytes`);
  return { bytes, seconds: (performance.now() - start) / 1000 };
}

async function makeCalls(port: number, load: Load): Promise<void> {
  async function caller(): Promise<void> {
    for (let made = 0; made < CALLS / CALLERS; made++) await download(port, load);
  }
  await Promise.all(Array.from({ length: CALLERS }, caller));
}

async function startGateway({ adapter, folder }: Subject) {
  const worker = await start(folder);
  return { worker, port: await worker.call('listen', adapter) };
}

/** The gateways take turns within each run, so that the machine's moods fall on all alike. */
async function measureSpeed(subjects: Subject[]): Promise<string[]> {
  const gateways = await Promise.all(subjects.map(startGateway));
  const works = [
    ...(Object.keys(FORMATS) as Accept[]).map((accept) => ({
      name: `rows, ${accept}`,
      count: ROWS,
      load: rows(accept, ROWS, SMALL_PADDING),
      run: download,
    })),
    { name: 'items with a zod schema', count: ITEMS, load: items(ITEMS, SMALL_PADDING), run: download },
    ...(['queue', 'contract'] as const).map((route) => ({
      name: `calls, ${route} route`,
      count: CALLS,
      load: call(route, SMALL_PADDING),
      run: makeCalls,
    })),
  ];
  const [speeds, costs]: [string[][], string[][]] = [[], []];
  for (const { name, count, load, run } of works) {
    const samples = gateways.map((gateway) => ({ ...gateway, rates: [] as number[], cpu: [] as number[] }));
    for (let round = 0; round < RUNS; round++) {
      for (const { worker, port, rates, cpu } of samples) {
        const [cpuBefore, startedAt] = [await worker.call('cpuSeconds'), performance.now()];
        await run(port, load);
        rates.push((1000 * count) / (performance.now() - startedAt));
        cpu.push((1e6 * ((await worker.call('cpuSeconds')) - cpuBefore)) / count);
      }
    }
    const spread = (rates: number[]) => `${figure(Math.min(...rates))} to ${figure(Math.max(...rates))}`;
    speeds.push([name, ...samples.map(({ rates }) => `${figure(median(rates))} (${spread(rates)})`)]);
    costs.push([name, ...samples.map(({ cpu }) => median(cpu).toPrecision(3))]);
  }
  await Promise.all(gateways.map(({ worker }) => worker.kill()));
  const names = subjects.map(({ name }) => name);
  return [
    table([`Per second: median (range) of ${RUNS} runs`, ...names], speeds),
    table(["The gateway's CPU time for each, in µs", ...names], costs),
  ];
}

async function measureMemory(): Promise<string> {
  const megabytes = (bytes: number) => `${Math.round(bytes / 1e6)} MB`;
  const loads = [
    ['rows', rows('application/json', 100_000, LARGE_PADDING)],
    ['rows', rows('application/json', 1_000_000, LARGE_PADDING)],
    ['a file', file(16_000, 62_500)],
  ] as const;
  const peaks: string[][] = [];
  for (const subject of ADAPTERS) {
    for (const [kind, load] of loads) {
      const { worker, port } = await startGateway(subject);
      const atRest = await worker.call('peakBytes');
      const { bytes, seconds } = await download(port, load, SLOW_BYTES_PER_SECOND);
      const peak = await worker.call('peakBytes');
      const rate = `${megabytes(bytes / seconds)}/s`;
      peaks.push([`${megabytes(bytes)}, ${kind}`, subject.name, rate, megabytes(atRest), megabytes(peak)]);
      await worker.kill();
    }
  }
  return table(['To a slow client', 'through', 'read at', 'gateway at rest', 'gateway peak'], peaks);
}

setTimeout(() => {
  throw new Error(`the benchmark did not finish in ${LIMIT_MS / 1000} s`);
}, LIMIT_MS).unref();

if (flags.release) buildRelease('1.1');
const nats = await startNatsServer();
const start = (folder: string) => startWorker<Side>(new URL('side.ts', import.meta.url), [nats.url, folder]);
const service = await start('.');
await service.call('serve');

const report = [`${machine(nats.version)}.`];
if (flags.only !== 'memory')
  report.push(...(await measureSpeed(flags.release ? [RELEASED, ...ADAPTERS] : ADAPTERS)));
if (flags.only !== 'speed') report.push(await measureMemory());
agent.destroy();
await service.kill();
await nats.stop();
await publish('gateway', report.join('\n\n'), flags.write === true);
