// npm run bench:memory [-- --write]: peak memory for 1 GB, then 10 GB, through a slow reader.
import { startNatsServer } from '../../dev/nats-server.js';
import { figure, machine, publish, table } from '../support/report.js';
import { startWorker, type Worker } from '../support/worker.js';
import type { Side } from './side.js';

const LIMIT_MB = 200;

const server = await startNatsServer();
const start = (): Promise<Worker<Side>> =>
  startWorker<Side>(new URL('side.ts', import.meta.url), [server.url]);
const rows: string[][] = [];
for (const gigabytes of [1, 10]) {
  const [handler, reader] = await Promise.all([start(), start()]);
  const idle = await reader.call('usage');
  await handler.call('serve');
  const began = performance.now();
  await reader.call('read', gigabytes * 1e9);
  const ms = performance.now() - began;
  const [sent, read] = await Promise.all([handler.call('usage'), reader.call('usage')]);
  const peaks = [idle, sent, read].map(({ peakMb }) => `${figure(peakMb)} MB`);
  rows.push([
    `${gigabytes} GB`,
    `${figure(ms / 1000)} s`,
    `${Math.round((sent.waitedMs / ms) * 100)}%`,
    ...peaks,
  ]);
  if (Math.max(sent.peakMb, read.peakMb) >= LIMIT_MB) process.exitCode = 1;
  await Promise.all([handler.kill(), reader.kill()]);
}
await server.stop();
const head = ['Stream', 'time', 'handler waiting', 'a process at rest', 'handler peak', 'reader peak'];
await publish(
  'memory',
  `${machine(server.version)}.\n\n${table(head, rows)}`,
  process.argv.includes('--write'),
);
