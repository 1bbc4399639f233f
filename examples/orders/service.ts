import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import type { PGlite } from '@electric-sql/pglite';
import { StatusError, type Bus, type QueueService } from 'ibus-nats';
import { batch, serveContract } from 'ibus-nats/contract';
import { Line, orders, type OrderRow } from './contract.js';
import { addOrders, findOrder, pagesAfter } from './database.js';

const SHOP_BY_TOKEN = new Map([
  ['Bearer tea-token', 'tea'],
  ['Bearer toys-token', 'toys'],
]);
const LINES_PER_INSERT = 1000;

/** Gives the function that lets a caller at its own shop and no other. */
function logIn(authorization: string | null): (shop: string) => void {
  const own = SHOP_BY_TOKEN.get(authorization ?? '');
  if (own === undefined) throw new StatusError(401, 'log in first');
  return (shop) => {
    if (shop !== own) throw new StatusError(403, 'that is not your shop');
  };
}

/** One instance. With `balance` a shop has one instance at a time, so its writes are in order whoever calls. */
export function serveOrders(bus: Bus, db: PGlite, instance: string): Promise<QueueService> {
  return serveContract(bus, orders, {
    balance: true,
    state: (ctx) => ({ authorize: logIn(ctx.headers.get('authorization')) }),
    use: [
      (ctx, next) => {
        ctx.responseHeaders.set('served-by', instance);
        return next();
      },
    ],
    // Each export holds a database cursor for as long as its reader takes.
    limits: { list: 4 },
    handlers: {
      async get({ shop, id }, ctx) {
        ctx.state.authorize(shop);
        const order = await findOrder(db, shop, id);
        if (!order) throw ctx.error('NOT_FOUND', { shop, id });
        return order;
      },

      async place({ shop, ...line }, ctx) {
        ctx.state.authorize(shop);
        const [order] = await addOrders(db, shop, [line]);
        return order as OrderRow;
      },

      load({ shop }, ctx) {
        ctx.state.authorize(shop);
        // An upload that breaks off throws, which rolls this back.
        return db.transaction(async (transaction) => {
          const lines = [];
          let count = 0;
          for await (const text of createInterface({
            input: Readable.from(ctx.upload),
            crlfDelay: Infinity,
          })) {
            const [product, quantity] = text.split(',');
            const { data } = Line.safeParse({ product, quantity: Number(quantity) });
            count++;
            if (!data) throw ctx.error('BAD_LINE', { line: count });
            if (lines.push(data) === LINES_PER_INSERT) await addOrders(transaction, shop, lines.splice(0));
          }
          await addOrders(transaction, shop, lines);
          return { count };
        });
      },

      async *list({ shop }, ctx) {
        ctx.state.authorize(shop);
        for await (const page of pagesAfter(db, shop, ctx.cursor ?? 0)) yield batch(page);
      },
    },
  });
}
