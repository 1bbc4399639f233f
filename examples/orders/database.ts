import { randomUUID } from 'node:crypto';
import { EventEmitter, on } from 'node:events';
import { PGlite, type Transaction } from '@electric-sql/pglite';
import type { z } from 'zod';
import type { Line, OrderRow } from './contract.js';

const COLUMNS = `id, number, product, quantity,
  to_char(created_at at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"') as "createdAt"`;
const PAGE_SIZE = 500;

/** PostgreSQL within this process, so that there is nothing to set up. */
export async function openDatabase(): Promise<PGlite> {
  const db = new PGlite();
  await db.exec(`create table orders (
    id serial primary key,
    shop text not null,
    number integer not null,
    product text not null,
    quantity integer not null,
    -- A cursor holds milliseconds, so a finer time would not compare equal to it.
    created_at timestamptz(3) not null default now(),
    unique (shop, number)
  );
  create index on orders (shop, created_at, id);
  listen new_orders`);
  return db;
}

export async function findOrder(db: PGlite, shop: string, id: number): Promise<OrderRow | undefined> {
  const { rows } = await db.query<OrderRow>(`select ${COLUMNS} from orders where shop = $1 and id = $2`, [
    shop,
    id,
  ]);
  return rows[0];
}

/** It reads and then writes, so two at once for one shop would take the same numbers. */
export async function addOrders(
  db: PGlite | Transaction,
  shop: string,
  lines: z.output<typeof Line>[],
): Promise<OrderRow[]> {
  const last = await db.query<{ max: number | null }>('select max(number) from orders where shop = $1', [
    shop,
  ]);
  const { rows } = await db.query<OrderRow>(
    `insert into orders (shop, number, product, quantity)
     select $1, $2 + place, product, quantity
     from unnest($3::text[], $4::integer[]) with ordinality as line (product, quantity, place)
     returning ${COLUMNS}`,
    [shop, last.rows[0]?.max ?? 0, lines.map((line) => line.product), lines.map((line) => line.quantity)],
  );
  // In a transaction, this is sent at the commit.
  await db.query(`select pg_notify('new_orders', $1)`, [shop]);
  return rows;
}

/** Pages of a shop's orders after a place, from a database cursor that is closed however the loop ends. */
export async function* pagesAfter(
  db: PGlite,
  shop: string,
  [createdAt, id]: readonly [string, number] = ['-infinity', 0],
): AsyncGenerator<OrderRow[]> {
  const cursor = `"${randomUUID()}"`;
  await db.query(
    `declare ${cursor} cursor with hold for select ${COLUMNS} from orders
     where shop = $1 and (created_at, id) > ($2::text::timestamptz, $3) order by created_at, id`,
    [shop, createdAt, id],
  );
  try {
    for (;;) {
      const { rows } = await db.query<OrderRow>(`fetch ${PAGE_SIZE} from ${cursor}`);
      if (rows.length === 0) return;
      yield rows;
    }
  } finally {
    await db.query(`close ${cursor}`);
  }
}

export async function lastOrderId(db: PGlite, shop: string): Promise<number> {
  const { rows } = await db.query<{ max: number | null }>('select max(id) from orders where shop = $1', [
    shop,
  ]);
  return rows[0]?.max ?? 0;
}

/**
 * Pages of a shop's orders after an id, and then each new one, until the signal aborts.
 * A shop's writes are made one at a time, so no lower id can turn up later.
 */
export async function* followOrders(
  db: PGlite,
  shop: string,
  id: number,
  signal: AbortSignal,
): AsyncGenerator<OrderRow[]> {
  const shops = new EventEmitter();
  // Listening begins before the first query, so that no order slips in between.
  const news = on(shops, 'news', { signal });
  const stopListening = db.onNotification((_channel, changed) => changed === shop && shops.emit('news'));
  try {
    for (;;) {
      const { rows } = await db.query<OrderRow>(
        `select ${COLUMNS} from orders where shop = $1 and id > $2 order by id limit ${PAGE_SIZE}`,
        [shop, id],
      );
      id = rows.at(-1)?.id ?? id;
      if (rows.length > 0) yield rows;
      else await news.next();
    }
  } finally {
    stopListening();
  }
}
