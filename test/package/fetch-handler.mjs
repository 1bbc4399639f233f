// Run by Bun and Deno: the fetch handler under the runtime's own server.
/* global Bun, Deno */
import assert from 'node:assert/strict';
import { Buffer } from 'node:buffer';
import { once } from 'node:events';
import { connect } from 'node:net';
import process from 'node:process';
import { setTimeout as sleep } from 'node:timers/promises';
import { createBus, StatusError } from 'ibus-nats';
import { bytes, createHttpClient, defineContract, serveContract, stream, unary } from 'ibus-nats/contract';
import { createFetchHandler } from 'ibus-nats/http';

const PIECE = new Uint8Array(65_536);
const NAME = Buffer.from('attachment; filename="\u010d\u010aX-Added: é"').toString('latin1');

const file = stream({ item: bytes, idempotent: true });
const contract = defineContract({
  queue: 'fetched',
  methods: { whoami: unary(), count: stream(), store: unary({ upload: true }), endless: file, broken: file },
});
const bus = await createBus({ servers: process.env.NATS_URL, queues: contract.queues, onError() {} });
const endless = { pieces: 0, signal: undefined };
let breakOff;
let stored = 0;
await serveContract(bus, contract, {
  handlers: {
    whoami: (_input, ctx) => ctx.headers.get('x-user'),
    count: (length) => Array.from({ length }, (_, index) => index),
    async store(_input, { upload }) {
      for await (const chunk of upload) stored += chunk.length;
      return stored;
    },
    *endless(_input, { signal }) {
      for (endless.signal = signal; endless.pieces < 4000; endless.pieces++) yield PIECE;
    },
    async *broken(_input, { responseHeaders }) {
      responseHeaders.set('Content-Disposition', NAME);
      yield PIECE;
      await new Promise((resolve) => (breakOff = resolve));
      throw new StatusError(500, 'the disk went away');
    },
  },
});

const handle = createFetchHandler(bus, {
  contracts: [contract],
  maxUploadBytes: Infinity,
  authorize: (request) => (request.headers.set('x-user', 'ann'), true),
});
const address = { hostname: '127.0.0.1', port: 0 };
const port = globalThis.Bun
  ? Bun.serve({ ...address, idleTimeout: 0, fetch: handle }).port
  : Deno.serve({ ...address, onListen() {} }, handle).addr.port;
const url = `http://127.0.0.1:${port}/api`;

const client = createHttpClient(contract, { url });
assert.equal(await client.whoami(), 'ann');
let next = 0;
for await (const item of client.count(20_000)) assert.equal(item, next++);
assert.equal(next, 20_000);

// Deno has a `location` if it is given one, and must not be taken for a browser, which gathers an upload.
if (globalThis.Deno) Object.defineProperty(globalThis, 'location', { value: new URL(url) });
async function* upload() {
  yield* Array(50).fill(PIECE);
  for (const giveUpAt = Date.now() + 5000; stored === 0; await sleep(10))
    assert(Date.now() < giveUpAt, 'the upload is gathered before it is sent');
  yield* Array(50).fill(PIECE);
}
assert.equal(await client.store(undefined, { upload: upload() }), 100 * PIECE.length);

const broken = await fetch(`${url}/fetched/broken`);
assert.equal(broken.headers.get('content-disposition'), NAME);
while (!breakOff) await sleep(10);
breakOff();
await assert.rejects(broken.arrayBuffer(), 'a failure midway must not pass for the end');

const head = await fetch(`${url}/fetched/broken`, { method: 'HEAD' });
assert.deepEqual([head.status, head.headers.get('content-disposition')], [200, NAME]);

// A socket, since a runtime's `fetch` may read ahead without limit.
const socket = connect(port, '127.0.0.1').pause();
socket.write('GET /api/fetched/endless HTTP/1.1\r\nHost: a\r\n\r\n');
for (let seen = 0; seen === 0 || seen !== endless.pieces; await sleep(500)) seen = endless.pieces;
assert(endless.pieces < 1000, `a client that reads nothing let the handler make ${endless.pieces} pieces`);
const cancelled = once(endless.signal, 'abort');
socket.destroy();
await cancelled;

await handle.close({ graceMs: Infinity });
await bus.close();
process.exit(0);
