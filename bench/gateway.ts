// Rows per second through the gateway, and its peak memory with a slow client.
// Run `npm run build`, then `npx tsx bench/gateway.ts`. The server, service, gateway and client are four processes.
import { fork } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { startNatsServer } from '../dev/nats-server.js';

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

async function startPeer(role: string, servers: string) {
  const child = fork(new URL('gateway/peer.ts', import.meta.url), [role, servers], {
    execArgv: ['--import', 'tsx'],
  });
  const nextNumber = async () => (await once(child, 'message'))[0] as number;
  const port = await nextNumber();
  const peakMemory = () => (child.send('memory'), nextNumber());
  return { port, peakMemory, stop: () => child.disconnect() };
}

const megabytes = (bytes: number) => `${Math.round(bytes / 1e6)} MB`;

setTimeout(() => {
  throw new Error(`the benchmark did not finish in ${LIMIT_MS / 1000} s`);
}, LIMIT_MS).unref();

const nats = await startNatsServer();
const service = await startPeer('service', nats.url);
console.log(`Node ${process.version}, nats-server ${nats.version}`);

const gateway = await startPeer('gateway', nats.url);
for (const accept of Object.keys(FORMATS) as Load['accept'][]) {
  const load = { accept, ...SMALL_ROWS };
  const digest = expectedDigest(load);
  const rates: number[] = [];
  while (rates.length < RUNS) rates.push(load.count / (await download(gateway.port, load, digest)).seconds);
  const shown = rates.sort((a, b) => a - b).map((rate) => Math.round(rate).toLocaleString('en'));
  const spread = `median of ${RUNS}; ${shown[0]} to ${shown.at(-1)}`;
  console.log(`100-byte rows as ${accept}: ${shown[RUNS >> 1]} rows/s (${spread})`);
}
gateway.stop();

for (const count of [100_000, 1_000_000]) {
  const fresh = await startPeer('gateway', nats.url);
  const load: Load = { accept: 'application/json', count, padding: LARGE_ROW_PADDING };
  const atStart = await fresh.peakMemory();
  const { bytes, seconds } = await download(fresh.port, load, expectedDigest(load), SLOW_BYTES_PER_SECOND);
  const memory = `gateway peak RSS ${megabytes(await fresh.peakMemory())} (${megabytes(atStart)} at start)`;
  console.log(`${megabytes(bytes)} to a client reading ${megabytes(bytes / seconds)}/s: ${memory}`);
  fresh.stop();
}
service.stop();
await nats.stop();
