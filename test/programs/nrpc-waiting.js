// Lets nRPC items or calls pile up until a limit refuses more, and prints how many bytes that holds.
// Each travels beside a large message, as on a busy connection. Needs --expose-gc and tsx.
import { connect } from 'nats';
import { createBus } from 'ibus-nats';
import { createNrpcClient, serveNrpc } from 'ibus-nats/nrpc';
import { Stock } from '../fixtures/nrpc/gen/depot_pb.js';

const [servers, limit] = process.argv.slice(2);
const [connection, peer] = await Promise.all([connect({ servers }), connect({ servers })]);
const bus = await createBus({ connection, queues: {}, limits: { maxBufferedBytes: Number(limit) } });
connection.subscribe('noise', { callback() {} });
const noise = new Uint8Array(16_000);
const [item, query] = [Uint8Array.of(0x22, 1, 7), Uint8Array.of(0x10, 1)];

async function used() {
  for (const side of [peer, connection]) await side.flush();
  for (let round = 0; round < 3; round++) await new Promise(setImmediate).then(() => globalThis.gc());
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

async function growth(count, subject, data) {
  await connection.flush();
  const before = await used();
  for (let index = 0; index < count; index++) {
    peer.publish(subject, data, { reply: `inbox.${index}` });
    if (index % 4 === 0) peer.publish('noise', noise);
    if (index % 500 === 0) await Promise.all([peer.flush(), connection.flush()]);
  }
  return (await used()) - before;
}

async function backlog(method) {
  const never = () => new Promise(() => {});
  const options = { concurrency: 1, maxBacklog: 1e6, maxWaitMs: 3_600_000 };
  const server = await serveNrpc(bus, Stock, { getItem: never, listItems: never }, options);
  const held = await growth(limit / 1000, `acme.v1.eu.stock.${method}`, query);
  await server.stop({ graceMs: 0 });
  return held;
}

// The buffers of both clients grow to their full size first.
await growth(1000, 'noise', item);

const params = { region: 'eu', dock: 'd' };
const unread = createNrpcClient(bus, Stock).arrivals({ params });
const items = await growth(limit / 250, 'acme.v1.eu.stock.arrivals.d', item);
const ending = await unread.forEach(() => {}).catch(({ code }) => code);
console.log(
  JSON.stringify({ ending, items, calls: await backlog('getitem'), streams: await backlog('listitems') }),
);
await bus.close();
await Promise.all([connection.close(), peer.close()]);
