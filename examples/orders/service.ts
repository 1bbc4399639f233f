import type { PGlite } from '@electric-sql/pglite';
import { StatusError, type Bus, type QueueService } from 'ibus-nats';
import { batch, checkpoint, serveContract } from 'ibus-nats/contract';
import { Line, orders, type OrderRow } from './contract.js';
import { addOrders, findOrder, followOrders, lastOrderId, pagesAfter } from './database.js';

const SHOP_BY_TOKEN = new Map([
  ['Bearer tea-token', 'tea'],
  ['Bearer toys-token', 'toys'],
]);
const LINES_PER_INSERT = 1000;
const MAX_LINE_LENGTH = 1000;

/** Gives the function that lets a caller at its own shop and no other. */
function logIn(authorization: string | null): (shop: string) => void {
  const own = SHOP_BY_TOKEN.get(authorization ?? '');
  if (own === undefined) throw new StatusError(401, 'log in first');
  return (shop) => {
    if (shop !== own) throw new StatusError(403, 'that is not your shop');
  };
}

/**
 * Not `node:readline`: its input stream reads on after the loop is left, and if the upload then
 * breaks off, the stream's error ends the process.
 */
async function* linesOf(upload: AsyncIterable<Uint8Array>): AsyncGenerator<string> {
  const decoder = new TextDecoder();
  let rest = '';
  for await (const chunk of upload) {
    // A final \r is held back, since it may be half of a \r\n.
    const lines = (rest + decoder.decode(chunk, { stream: true })).split(/\r?\n|\r(?!$)/);
    rest = lines.pop() ?? '';
    yield* lines;
    // Such a line will be refused, so do not wait for its end.
    if (rest.length > 2 * MAX_LINE_LENGTH) break;
  }
  rest += decoder.decode();
  if (rest) yield rest.replace(/\r$/, '');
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
          for await (const text of linesOf(ctx.upload)) {
            const [product, quantity] = text.split(',');
            const { data } = Line.safeParse({ product, quantity: Number(quantity) });
            count++;
            if (!data || text.length > MAX_LINE_LENGTH) throw ctx.error('BAD_LINE', { line: count });
            if (lines.push(data) === LINES_PER_INSERT) await addOrders(transaction, shop, lines.splice(0));
          }
          await addOrders(transaction, shop, lines);
          return { count };
        });
      },

      async *list({ shop }, ctx) {
        ctx.state.authorize(shop);
        for await (const page of pagesAfter(db, shop, ctx.cursor)) yield batch(page);
      },

      async *watch({ shop }, ctx) {
        ctx.state.authorize(shop);
        const from = ctx.cursor ?? (await lastOrderId(db, shop));
        // If the feed breaks before its first order, it goes on from here, and not from a later "now".
        yield checkpoint(from);
        for await (const page of followOrders(db, shop, from, ctx.signal)) yield batch(page);
      },
    },
  });
}
