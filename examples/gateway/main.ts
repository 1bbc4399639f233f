// Serves a page that shows rows as they stream in: npx tsx examples/gateway/main.ts [port]
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { createBus, StatusError, type Request } from 'ibus-nats';
import { createGateway } from 'ibus-nats/http';
import { startNatsServer } from '../../dev/nats-server.js';

const ITEMS = ['Espresso', 'Croissant', 'Flat white', 'Bagel', 'Green tea'];

async function* orders({ resource, query }: Request, signal: AbortSignal) {
  const count = Number(query.count?.[0] ?? 20);
  try {
    for (let id = 1; id <= count; id++) {
      if (resource === 'broken' && id > count / 2) throw new StatusError(503, 'the database went away');
      yield { id, item: ITEMS[id % ITEMS.length], quantity: 1 + (id % 3) };
      await sleep(100, undefined, { signal });
    }
  } finally {
    if (signal.aborted) console.log('The reader left, so the handler stopped.');
  }
}

const nats = await startNatsServer();
const bus = await createBus({ servers: nats.url, queues: { orders: 10 } });
await bus.serve({
  queue: 'orders',
  async handler(ctx, sender, request) {
    const out = sender.sendParallelResponse2();
    await out.sendArraySection('orders', [], orders(request, ctx.signal));
    out.close();
  },
});

const page = readFileSync(new URL('index.html', import.meta.url));
const gateway = createGateway(bus);
const server = createServer((request, response) =>
  gateway(request, response, () => response.setHeader('Content-Type', 'text/html').end(page)),
);
await once(server.listen(Number(process.argv[2] ?? 0), '127.0.0.1'), 'listening');
const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
console.log(`Open ${url} or run: curl -N ${url}/api/orders/7/list`);

await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
server.close();
await gateway.close({ graceMs: 2000 });
server.closeAllConnections();
await bus.close();
await nats.stop();
