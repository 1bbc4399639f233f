// Serves and calls the service in library.proto. Run it with: npx tsx examples/nrpc/main.ts
// It needs no server; set NATS_URL to use one.
import { createBus } from 'ibus-nats';
import { createNrpcClient, NrpcError, serveNrpc, type NrpcServer } from 'ibus-nats/nrpc';
import { createMemoryConnection } from 'ibus-nats/testing';
import { firstValueFrom } from 'rxjs';
import { Catalog } from './gen/library_pb.js';

const servers = process.env.NATS_URL;
const bus = await createBus({
  queues: {},
  ...(servers ? { servers } : { connection: createMemoryConnection() }),
});

const books = [
  { title: 'Middlemarch', year: 1871 },
  { title: 'The Moonstone', year: 1868 },
  { title: 'The Time Machine', year: 1895 },
];

const server: NrpcServer<typeof Catalog> = await serveNrpc(bus, Catalog, {
  findBook(query, ctx) {
    const book = books.find(({ title }) => title === query.text);
    if (!book) throw new NrpcError('CLIENT', `no book is called ${query.text}`);
    return { ...book, branch: ctx.params.branch };
  },
  async *search(query) {
    for (const book of books) if (book.title.includes(query.text)) yield book;
  },
  ping() {},
  async donate(book, ctx) {
    books.push(book);
    await server.publish.arrivals(book, { params: { ...ctx.params, shelf: 'new' } });
  },
});
console.log('serving', server.subject);

const catalog = createNrpcClient(bus, Catalog, { params: { branch: 'north' }, streamed: ['search'] });
await catalog.ping();

const { title, year, branch } = await catalog.findBook({ text: 'Middlemarch' });
console.log(`found ${title} (${year}) at the ${branch} branch`);

for await (const book of catalog.search({ text: 'The' })) console.log('streamed', book.title);

try {
  await catalog.findBook({ text: 'Dracula' });
} catch (error) {
  if (!(error instanceof NrpcError)) throw error;
  console.log(`${error.type} error: ${error.message}`);
}

const arrivals = catalog.arrivals({ params: { shelf: 'new' } });
await catalog.donate({ title: 'Dracula', year: 1897 });
console.log('arrived', (await firstValueFrom(arrivals)).title);

await bus.close();
