// npm run bench:gateway [-- --write]: rows per second through the gateway, and its memory with a slow client.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { startNatsServer } from '../../dev/nats-server.js';
import { figure, machine, median, publish, table } from '../support/report.js';
import { startWorker } from '../support/worker.js';
import type { Side } from './side.js';

const SMALL_ROWS = { count: 1_000_000, padding: 77 };
const LARGE_ROW_PADDING = 977;
const SLOW_BYTES_PER_SECOND = 40e6;
const RUNS = 5;
const LIMIT_MS = 300_000;

/** What each format must deliver: the text before, for each row, and after. */
const FORMATS = {
  'application/json': {
    head: '{"sections":[{"type":"rows","elements":[',
    row: (json: string, id: number) => (id === 0 ? json : `,${json}`),
    tail: ']}]}',
  },
  'application/x-ndjson': {
    head: '{"section":{"kind":"array","type":"rows","path":[]}}\n',
    row: (json: string) => `{"element":${json}}\n`,
    tail: '{"end":true}\n',
  },
  'text/event-stream': {
    head: 'event: section\ndata: {"section":{"kind":"array","type":"rows","path":[]}}\n\n',
    row: (json: string) => `event: element\ndata: {"element":${json}}\n\n`,
    tail: 'event: end\ndata: {"end":true}\n\n',
  },
};

interface Load {
  accept: keyof typeof FORMATS;
  count: number;
  padding: number;
}

function expectedDigest({ accept, count, padding }: Load): string {
  const { head, row, tail } = FORMATS[accept];
  const hash = createHash('sha1').update(head);
  const text = 'x'.repeat(padding);
  for (let id = 0; id < count; id++) hash.update(row(`{"id":${id},"text":"${text}"}`, id));
  return hash.update(tail).digest('hex');
}

async function download(port: number, load: Load, digest: string, bytesPerSecond = Infinity) {
  const url = `http://127.0.0.1:${port}/api/bench/0/rows?count=${load.count}&padding=${load.padding}`;
  const start = performance.now();
  const [response] = (await once(get(url, { headers: { accept: load.accept } }), 'response')) as [
    IncomingMessage,
  ];
  const hash = createHash('sha1');
  let bytes = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    hash.update(chunk);
    bytes += chunk.length;
    const ahead = start + (1000 * bytes) / bytesPerSecond - performance.now();
    if (ahead > 1) await sleep(ahead);
  }
  if (hash.digest('hex') !== digest) throw new Error(`${url} did not deliver the expected bytes`);
  return { bytes, seconds: (performance.now() - start) / 1000 };
}

const megabytes = (bytes: number) => `${Math.round(bytes / 1e6)} MB`;

setTimeout(() => {
  throw new Error(`the benchmark did not finish in ${LIMIT_MS / 1000} s`);
}, LIMIT_MS).unref();

const nats = await startNatsServer();
const start = () => startWorker<Side>(new URL('side.ts', import.meta.url), [nats.url]);
const [service, gateway] = await Promise.all([start(), start()]);
await service.call('serve');
const port = await gateway.call('listen');

const speeds: string[][] = [];
for (const accept of Object.keys(FORMATS) as Load['accept'][]) {
  const load = { accept, ...SMALL_ROWS };
  const digest = expectedDigest(load);
  const rates: number[] = [];
  while (rates.length < RUNS) rates.push(load.count / (await download(port, load, digest)).seconds);
  speeds.push([
    accept,
    figure(median(rates)),
    `${figure(Math.min(...rates))} to ${figure(Math.max(...rates))}`,
  ]);
}
await gateway.kill();

const peaks: string[][] = [];
for (const count of [100_000, 1_000_000]) {
  const fresh = await start();
  const load: Load = { accept: 'application/json', count, padding: LARGE_ROW_PADDING };
  const atRest = await fresh.call('peakBytes');
  const { bytes, seconds } = await download(
    await fresh.call('listen'),
    load,
    expectedDigest(load),
    SLOW_BYTES_PER_SECOND,
  );
  peaks.push([
    megabytes(bytes),
    `${megabytes(bytes / seconds)}/s`,
    megabytes(atRest),
    megabytes(await fresh.call('peakBytes')),
  ]);
  await fresh.kill();
}
await service.kill();
await nats.stop();

const report = [
  `${machine(nats.version)}.`,
  table([`Rows/s, ${RUNS} runs`, 'median', 'range'], speeds),
  table(['To a slow client', 'read at', 'gateway at rest', 'gateway peak'], peaks),
];
await publish('gateway', report.join('\n\n'), process.argv.includes('--write'));
