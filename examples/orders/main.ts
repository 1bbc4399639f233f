// npx tsx examples/orders/main.ts: two instances on PostgreSQL, one of which is stopped during an export.
// It needs the packages @electric-sql/pglite and zod, and a server with JetStream.
import { EventEmitter, once } from 'node:events';
import { createBus, type QueueService } from 'ibus-nats';
import { createClient, isDeclaredError, RpcError } from 'ibus-nats/contract';
import { firstValueFrom } from 'rxjs';
import { openNats } from '../nats.js';
import { orders } from './contract.js';
import { openDatabase } from './database.js';
import { serveOrders } from './service.js';

const nats = await openNats({ jetstream: true });
const db = await openDatabase();
// A small window keeps the service from running far ahead, as a much larger table would.
const bus = await createBus({
  ...nats.options,
  queues: orders.queues,
  limits: { windowBytes: 32 << 10 },
});
const instances = new Map<string, QueueService>();
for (const name of ['A', 'B']) instances.set(name, await serveOrders(bus, db, name));

const client = createClient(bus, orders, { headers: { authorization: 'Bearer tea-token' }, timeout: 60_000 });
const shop = 'tea';

const products = ['assam', 'oolong', 'sencha'];
const placed = await Promise.all(products.map((product) => client.place({ shop, product, quantity: 1 })));
console.log('placed', placed.map(({ number, product }) => `${number}: ${product}`).join(', '));

function explain(error: unknown): void {
  if (isDeclaredError(error, orders.methods.get, 'NOT_FOUND'))
    console.log(`there is no order ${error.data.id}`);
  else if (isDeclaredError(error, orders.methods.load)) console.log(`line ${error.data.line} is bad`);
  else if (error instanceof RpcError) console.log(error.status, error.code, error.message);
  else throw error;
}
await client.get({ shop, id: 999 }).catch(explain);
await client.get({ shop: 'toys', id: 1 }).catch(explain);
await client.place({ shop, product: 'mate', quantity: -1 }).catch(explain);
await client.load({ shop }, { upload: [Buffer.from('mate,1\nmate,some\n')] }).catch(explain);

function* csv(count: number): Generator<Uint8Array> {
  for (let line = 1; line <= count; line++) yield Buffer.from(`blend ${line},${(line % 9) + 1}\n`);
}
console.log('loaded', (await client.load({ shop }, { upload: csv(4997) })).count);

const opening = new EventEmitter();
const firstNews = firstValueFrom(client.watch({ shop }, { onHeaders: () => opening.emit('open') }));
await Promise.race([once(opening, 'open'), firstNews]);

const servedBy: string[] = [];
const onHeaders = (headers: Headers): void => {
  const name = headers.get('served-by');
  if (name && name !== servedBy.at(-1)) servedBy.push(name);
};
let count = 0;
for await (const order of client.list({ shop }, { onHeaders })) {
  if (order.number !== ++count) throw new Error(`order ${order.number} came in place of ${count}`);
  if (count === 1000) await instances.get(servedBy.at(-1) ?? '')?.stop();
}
console.log(`exported ${count} orders, each once, from ${servedBy.join(' and then ')}`);

await client.place({ shop, product: 'rooibos', quantity: 2 });
console.log(`the feed lived through that too, and brought ${(await firstNews).product}`);

await bus.close();
await Promise.all([db.close(), nats.stop()]);
