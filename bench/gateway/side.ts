// The process of the service or the gateway.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { createBus } from 'ibus-nats';
import { createGateway } from 'ibus-nats/http';
import { expose } from '../support/worker.js';

function* rows(count: number, padding: string) {
  for (let id = 0; id < count; id++) yield { id, text: padding };
}

const bus = await createBus({ servers: process.argv[2], queues: { bench: 1 } });

const procedures = {
  async serve(): Promise<void> {
    await bus.serve({
      queue: 'bench',
      async handler(_ctx, sender, { query }) {
        const out = sender.sendParallelResponse2();
        await out.sendArraySection('rows', [], rows(Number(query.count), 'x'.repeat(Number(query.padding))));
        out.close();
      },
    });
  },
  async listen(): Promise<number> {
    const server = createServer(createGateway(bus)).listen(0, '127.0.0.1');
    await once(server, 'listening');
    return (server.address() as AddressInfo).port;
  },
  peakBytes: () => process.resourceUsage().maxRSS * 1024,
};

export type Side = typeof procedures;
expose(procedures);
