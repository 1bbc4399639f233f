import { randomUUID } from 'node:crypto';
import { PGlite, type Transaction } from '@electric-sql/pglite';
import type { z } from 'zod';
import type { Line, OrderRow } from './contract.js';

const COLUMNS = `id, number, product, quantity,
  to_char(placed_at at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"') as "placedAt"`;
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
    placed_at timestamptz not null default now(),
    unique (shop, number)
  )`);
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
  return rows;
}

/** Pages of a shop's orders after an id, from a database cursor that is closed however the loop ends. */
export async function* pagesAfter(db: PGlite, shop: string, id: number): AsyncGenerator<OrderRow[]> {
  const cursor = `"${randomUUID()}"`;
  await db.query(
    `declare ${cursor} cursor with hold for select ${COLUMNS} from orders where shop = $1 and id > $2 order by id`,
    [shop, id],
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
