// Fills a backlog with requests of one shape, and reports the memory that they hold.
import { createBus } from 'ibus-nats';
import { connect } from 'nats';

const [servers, shape, limit] = process.argv.slice(2);
const REQUESTS = {
  small: () => ({ Body: 'YQ==' }),
  objects: () => ({ Many: Array(2000).fill({}) }),
  headers: (serial) => ({
    Header: Object.fromEntries(Array.from({ length: 500 }, (_, at) => [`${serial}.${at}`, []])),
  }),
};
const limits = { maxBufferedBytes: Number(limit), maxBacklog: 1e6 };
const bus = await createBus({ servers, queues: { q: 1 }, limits });
await bus.serve({ queue: 'q', handler: () => new Promise(() => {}) });
const caller = await connect({ servers });
let refused = false;
caller.subscribe('reply', { callback: () => (refused = true) });

function held() {
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

const before = held();
for (let serial = 0; !refused; serial++) {
  const request = { ...REQUESTS[shape](serial), IbusExt: [2, `id${serial}`, 1024, 1024, 600_000] };
  caller.publish('q0', JSON.stringify(request), { reply: 'reply' });
  if (serial % 20 === 0) await caller.flush();
}
process.send(held() - before);
