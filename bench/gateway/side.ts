// The process of the service or the gateway. Its arguments: the NATS server, and the folder of a build.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { getRequestListener } from '@hono/node-server';
import { z } from 'zod';
import { expose } from '../support/worker.js';

const [servers, folder = '.'] = process.argv.slice(2);
const load = (entry: string) => import(pathToFileURL(join(folder, 'dist', entry, 'index.js')).href);
const { createBus }: typeof import('ibus-nats') = await load('');
const { defineContract, serveContract, stream, unary }: typeof import('ibus-nats/contract') =
  await load('contract');
const { createFetchHandler, createGateway }: typeof import('ibus-nats/http') = await load('http');

function* rows(count: number, padding: string) {
  for (let id = 0; id < count; id++) yield { id, text: padding };
}

function* pieces(count: number, size: number) {
  for (let id = 0; id < count; id++) yield Buffer.alloc(size, id);
}

const Row = z.object({ id: z.number(), text: z.string() });
const input = z.object({ count: z.number(), padding: z.number() });
const contract = defineContract({
  queue: 'typed',
  methods: {
    row: unary({ input, output: Row, idempotent: true }),
    rows: stream({ input, item: Row, idempotent: true }),
  },
});
const bus = await createBus({ servers, queues: { bench: 1, ...contract.queues } });

const procedures = {
  async serve(): Promise<void> {
    await bus.serve({
      queue: 'bench',
      async handler(_ctx, sender, { resource, query }) {
        const [count, padding] = [Number(query.count), Number(query.padding)];
        if (resource === 'row') return sender.sendJson({ id: 0, text: 'x'.repeat(padding) });
        const isFile = resource === 'file';
        const out = sender.sendParallelResponse2(
          isFile ? { headers: { 'Content-Type': 'application/zip' } } : {},
        );
        await out.sendArraySection(
          'rows',
          [],
          isFile ? pieces(count, padding) : rows(count, 'x'.repeat(padding)),
        );
        out.close();
      },
    });
    await serveContract(bus, contract, {
      handlers: {
        row: ({ padding }) => ({ id: 0, text: 'x'.repeat(padding) }),
        rows: ({ count, padding }) => rows(count, 'x'.repeat(padding)),
      },
    });
  },
  async listen(adapter: 'node' | 'fetch'): Promise<number> {
    const options = { contracts: [contract] };
    const listener =
      adapter === 'node' ? createGateway(bus, options) : getRequestListener(createFetchHandler(bus, options));
    const server = createServer(listener).listen(0, '127.0.0.1');
    await once(server, 'listening');
    return (server.address() as AddressInfo).port;
  },
  peakBytes: () => process.resourceUsage().maxRSS * 1024,
  cpuSeconds(): number {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1e6;
  },
};

export type Side = typeof procedures;
expose(procedures);
