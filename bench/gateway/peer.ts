// One process of the gateway benchmark: `service` or `gateway`, then the URL of the NATS server.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { createBus } from 'ibus-nats';
import { createGateway } from 'ibus-nats/http';

function* rows(count: number, padding: string) {
  for (let id = 0; id < count; id++) yield { id, text: padding };
}

const [role, servers] = process.argv.slice(2);
const bus = await createBus({ servers, queues: { bench: 1 } });
process.on('disconnect', () => process.exit());
process.on('message', () => process.send?.(process.resourceUsage().maxRSS * 1024));

if (role === 'service') {
  await bus.serve({
    queue: 'bench',
    async handler(_ctx, sender, { query }) {
      const out = sender.sendParallelResponse2();
      await out.sendArraySection('rows', [], rows(Number(query.count), 'x'.repeat(Number(query.padding))));
      out.close();
    },
  });
  process.send?.(0);
} else {
  const server = createServer(createGateway(bus)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  process.send?.((server.address() as AddressInfo).port);
}
