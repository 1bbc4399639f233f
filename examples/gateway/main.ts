// Serves a page that shows rows as they stream in: npx tsx examples/gateway/main.ts [port]
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { createBus, StatusError } from 'ibus-nats';
import { defineContract, serveContract, stream, typed } from 'ibus-nats/contract';
import { createGateway } from 'ibus-nats/http';
import { openNats } from '../nats.js';

const ITEMS = ['Espresso', 'Croissant', 'Flat white', 'Bagel', 'Green tea'];

const orders = defineContract({
  queue: 'orders',
  methods: {
    list: stream({
      input: typed<{ count?: number; fail?: boolean } | undefined>(),
      item: typed<{ id: number; item?: string; quantity: number }>(),
      cursor: (order) => order.id,
    }),
  },
});

const nats = await openNats();
const bus = await createBus({ ...nats.options, queues: orders.queues });
await serveContract(bus, orders, {
  handlers: {
    async *list({ count = 20, fail } = {}, { cursor = 0, signal }) {
      try {
        for (let id = cursor + 1; id <= count; id++) {
          if (fail && id > count / 2) throw new StatusError(500, 'the database went away');
          yield { id, item: ITEMS[id % ITEMS.length], quantity: 1 + (id % 3) };
          await sleep(100, undefined, { signal });
        }
      } finally {
        if (signal.aborted) console.log('The reader left, so the handler stopped.');
      }
    },
  },
});

const page = readFileSync(new URL('index.html', import.meta.url));
const gateway = createGateway(bus, { contracts: [orders] });
const server = createServer((request, response) =>
  gateway(request, response, () => {
    if (request.method === 'POST' && request.url === '/cut') server.closeAllConnections();
    else response.setHeader('Content-Type', 'text/html').end(page);
  }),
);
await once(server.listen(Number(process.argv[2] ?? 0), '127.0.0.1'), 'listening');
const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
console.log(`Open ${url} or run: curl -N ${url}/api/orders/list`);

await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
server.close();
await gateway.close({ graceMs: 2000 });
server.closeAllConnections();
await bus.close();
await nats.stop();
