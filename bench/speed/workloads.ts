// What the caller's process measures. Every workload checks all that it receives.
import { quantile } from '../support/report.js';
import {
  BLOB,
  ECHO_BYTES,
  ECHO_TEXT,
  makeRow,
  makeWideRow,
  type Client,
  type Feed,
  type Row,
} from './contender.js';

export interface Sample {
  /** Operations, rows or megabytes per second. */
  rate: number;
  /** Latencies in milliseconds. */
  p50?: number;
  p99?: number;
}

type Echo = NonNullable<Client['echo']>;

/** Runs for about `ms`. `rate` is that of the run before, for workloads that must fix a count in advance. */
type Workload = (client: Client, ms: number, rate: number | undefined) => Promise<Sample> | undefined;

type RowFeed = Feed<Pick<Row, 'id' | 'customer'>>;

const { customer: CUSTOMER } = makeRow(0);
const { customer: WIDE_CUSTOMER } = makeWideRow(0);

export async function checkedRows(feed: RowFeed, count: number, customer = CUSTOMER): Promise<void> {
  let next = 0;
  let wrong = 0;
  await feed(count, (row) => {
    if (row.id !== next++ || row.customer !== customer) wrong++;
  });
  if (next !== count || wrong > 0) throw new Error(`got ${next} of ${count} rows, ${wrong} of them wrong`);
}

export async function checkedEcho(echo: Echo): Promise<void> {
  const reply = await echo();
  if (typeof reply === 'string' ? reply !== ECHO_TEXT : !ECHO_BYTES.equals(reply))
    throw new Error('a wrong echo');
}

async function checkedBlobs(feed: Feed<Uint8Array>, count: number): Promise<void> {
  let bytes = 0;
  await feed(count, (blob) => {
    if (blob[0] === BLOB[0] && blob[blob.length - 1] === BLOB[0]) bytes += blob.length;
  });
  if (bytes !== count * BLOB.length) throw new Error(`got ${bytes} of ${count * BLOB.length} bytes`);
}

async function checkedUpload(upload: NonNullable<Client['upload']>, count: number): Promise<void> {
  const bytes = await upload(count);
  if (bytes !== count * BLOB.length) throw new Error(`${bytes} of ${count * BLOB.length} bytes arrived`);
}

async function repeat(inFlight: number, ms: number, operation: () => Promise<void>): Promise<Sample> {
  const latencies: number[] = [];
  const start = performance.now();
  const loop = async (): Promise<void> => {
    for (let before = performance.now(); before - start < ms;) {
      await operation();
      const after = performance.now();
      latencies.push(after - before);
      before = after;
    }
  };
  await Promise.all(Array.from({ length: inFlight }, loop));
  const rate = (latencies.length * 1000) / (performance.now() - start);
  return { rate, p50: quantile(latencies, 0.5), p99: quantile(latencies, 0.99) };
}

async function oneStream(
  count: number,
  unit: number,
  run: (count: number) => Promise<void>,
): Promise<Sample> {
  const start = performance.now();
  await run(Math.ceil(count));
  return { rate: (Math.ceil(count) * unit * 1000) / (performance.now() - start) };
}

function rowStream(
  feed: RowFeed | undefined,
  ms: number,
  rate = 2000,
  customer = CUSTOMER,
): Promise<Sample> | undefined {
  return feed && oneStream((rate * ms) / 1000, 1, (count) => checkedRows(feed, count, customer));
}

/** The rate is that of the stream, and the latencies are those of the echoes. */
async function echoBesideStream(echo: Echo, rows: Feed<Row>, ms: number, rate?: number): Promise<Sample> {
  const latencies: number[] = [];
  let streaming = true;
  const stream = rowStream(rows, ms, rate)!.finally(() => (streaming = false));
  while (streaming) {
    const before = performance.now();
    await checkedEcho(echo);
    latencies.push(performance.now() - before);
  }
  return { ...(await stream), p50: quantile(latencies, 0.5), p99: quantile(latencies, 0.99) };
}

const BLOB_MB = BLOB.length / 1e6;

export const WORKLOADS = {
  echo64: ({ echo }, ms) => echo && repeat(64, ms, () => checkedEcho(echo)),
  // After the busy echo, since one call at a time is too slow to get any contender's code optimised.
  echo1: ({ echo }, ms) => echo && repeat(1, ms, () => checkedEcho(echo)),
  call64: ({ call }, ms) => call && repeat(64, ms, () => checkedEcho(call)),
  call1: ({ call }, ms) => call && repeat(1, ms, () => checkedEcho(call)),
  rows: ({ rows }, ms, rate) => rowStream(rows, ms, rate),
  pulledRows: ({ pulledRows }, ms, rate) => rowStream(pulledRows, ms, rate),
  batchedRows: ({ batchedRows }, ms, rate) => rowStream(batchedRows, ms, rate),
  wideRows: ({ wideRows }, ms, rate) => rowStream(wideRows, ms, rate, WIDE_CUSTOMER),
  wideBatches: ({ wideBatches }, ms, rate) => rowStream(wideBatches, ms, rate, WIDE_CUSTOMER),
  blobs: ({ blobs }, ms, rate = 20) =>
    blobs && oneStream((rate * ms) / 1000 / BLOB_MB, BLOB_MB, (count) => checkedBlobs(blobs, count)),
  upload: ({ upload }, ms, rate = 20) =>
    upload && oneStream((rate * ms) / 1000 / BLOB_MB, BLOB_MB, (count) => checkedUpload(upload, count)),
  shortStreams: ({ rows }, ms) => rows && repeat(64, ms, () => checkedRows(rows, 3)),
  beside: ({ echo, rows }, ms, rate) => echo && rows && echoBesideStream(echo, rows, ms, rate),
} satisfies Record<string, Workload>;

export type WorkloadName = keyof typeof WORKLOADS;
