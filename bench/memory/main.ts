// npm run bench:memory [-- --write]: peak memory for long streams and uploads to a slow reader.
import { startNatsServer } from '../../dev/nats-server.js';
import { figure, machine, publish, table } from '../support/report.js';
import { startWorker, type Worker } from '../support/worker.js';
import type { Side } from './side.js';

const LIMIT_MB = 200;

const server = await startNatsServer();
const start = (): Promise<Worker<Side>> =>
  startWorker<Side>(new URL('side.ts', import.meta.url), [server.url]);
const rows: string[][] = [];
for (const [direction, gigabytes] of [
  ['stream', 1],
  ['stream', 10],
  ['upload', 10],
] as const) {
  const [handler, caller] = await Promise.all([start(), start()]);
  const idle = await caller.call('peakMb');
  await handler.call('serve');
  const began = performance.now();
  await caller.call('call', direction, gigabytes * 1e9);
  const seconds = (performance.now() - began) / 1000;
  const peaks = await Promise.all([handler.call('peakMb'), caller.call('peakMb')]);
  rows.push([`${gigabytes} GB ${direction}`, ...[seconds, idle, ...peaks].map(figure)]);
  if (Math.max(...peaks) >= LIMIT_MB) process.exitCode = 1;
  await Promise.all([handler.kill(), caller.kill()]);
}
await server.stop();
const head = ['', 'seconds', 'MB at rest', 'handler peak', 'caller peak'];
await publish(
  'memory',
  `${machine(server.version)}.\n\n${table(head, rows)}`,
  process.argv.includes('--write'),
);
