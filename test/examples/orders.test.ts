import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { createClient } from 'ibus-nats/contract';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { findNatsServer } from '../../dev/nats-binary.js';
import { orders } from '../../examples/orders/contract.js';
import { addOrders, openDatabase } from '../../examples/orders/database.js';
import { serveOrders } from '../../examples/orders/service.js';
import { read } from '../contract/support.js';
import { JETSTREAM, until } from '../support/balance.js';
import { openBus, ownServer } from '../support/harness.js';
import { event } from '../support/streams.js';

/** PostgreSQL is compiled from WebAssembly as it starts. */
const TIMEOUT_MS = 180_000;

test('the orders example runs', { timeout: TIMEOUT_MS }, async () => {
  const { stdout, stderr } = await promisify(execFile)(
    process.execPath,
    ['--import', 'tsx', 'examples/orders/main.ts'],
    { env: { ...process.env, NATS_URL: '', NATS_SERVER_BIN: findNatsServer() } },
  );
  expect(stderr).toBe('');
  expect(stdout.split('\n')).toEqual([
    'placed 1: assam, 2: oolong, 3: sencha',
    'there is no order 999',
    '403 FORBIDDEN that is not your shop',
    expect.stringMatching(/^400 INVALID_INPUT invalid input at quantity/),
    'line 2 is bad',
    'loaded 4997',
    expect.stringMatching(/^exported 5000 orders, each once, from .*(A and then B|B and then A)$/),
    'the feed lived through that too, and brought rooibos',
    '',
  ]);
});

describe('its service', { timeout: TIMEOUT_MS }, () => {
  const shop = 'tea';
  const line = { product: 'assam', quantity: 1 };
  let db;
  beforeAll(async () => void (db = await openDatabase()), TIMEOUT_MS);
  beforeEach(async () => void (await db.exec('truncate orders restart identity')));
  afterAll(() => db.close());
  const count = async (from) => (await db.query(`select count(*) from ${from}`)).rows[0].count;

  async function open() {
    const server = await ownServer(JETSTREAM);
    const limits = { windowBytes: 16 << 10 };
    const bus = await openBus({ servers: server.url, queues: orders.queues, limits });
    const service = await serveOrders(bus, db, 'A');
    const client = createClient(bus, orders, { headers: { authorization: 'Bearer tea-token' } });
    return { bus, service, client };
  }

  test('wants a login, and closes its database cursor on a cancel', async () => {
    await addOrders(db, shop, Array(3000).fill(line));
    const { bus, client } = await open();
    await expect(createClient(bus, orders).get({ shop, id: 1 })).rejects.toMatchObject({ status: 401 });
    for await (const order of client.list({ shop })) {
      expect(order.createdAt).toBeInstanceOf(Date);
      expect(await count('pg_cursors where is_holdable')).toBe(1);
      break;
    }
    await until(async () => expect(await count('pg_cursors where is_holdable')).toBe(0));
  });

  test('lists by time and then id, from any place', async () => {
    await addOrders(db, shop, Array(4).fill(line));
    await db.exec(`update orders set created_at = '2020-01-01 00:00:00.0004Z' where id > 2`);
    const { client } = await open();
    const { items } = await read(client.list({ shop }));
    expect(items.map(({ id }) => id)).toEqual([3, 4, 1, 2]);
    for (const [index, order] of items.entries()) {
      const cursor = orders.methods.list.cursor(order);
      expect(await read(client.list({ shop }, { cursor }))).toEqual({ items: items.slice(index + 1) });
    }
  });

  test('feeds an order that came while no instance ran, and none from before', async () => {
    await addOrders(db, shop, [line]);
    const { bus, service, client } = await open();
    const opened = event();
    const feed = client.watch({ shop }, { onHeaders: opened.resolve })[Symbol.asyncIterator]();
    const first = feed.next();
    await opened;
    await service.stop();
    await addOrders(db, 'toys', [line]);
    await addOrders(db, shop, [{ ...line, product: 'mate' }]);
    await serveOrders(bus, db, 'B');
    expect((await first).value).toMatchObject({ number: 2, product: 'mate' });
    const second = feed.next();
    await client.load({ shop }, { upload: Buffer.from('sencha,1') });
    expect((await second).value).toMatchObject({ number: 3, product: 'sencha' });
    await feed.return();
  });

  test('reads lines with any ending, wherever the chunks are cut', async () => {
    const { client } = await open();
    const upload = [...Buffer.from('\ufeffthé,1\r\nb,2\rc,3\nd,4\r')].map((byte) => Uint8Array.of(byte));
    expect(await client.load({ shop }, { upload })).toEqual({ count: 4 });
    const { items } = await read(client.list({ shop }));
    expect(items.map(({ product }) => product)).toEqual(['thé', 'b', 'c', 'd']);
    await expect(client.load({ shop }, { upload: Buffer.alloc(100_000, 'x') })).rejects.toMatchObject({
      code: 'BAD_LINE',
      data: { line: 1 },
    });
  });

  test('stores nothing of an upload that breaks off', async () => {
    const { client } = await open();
    async function* upload() {
      yield Buffer.from('mate,1\n'.repeat(10_000));
      throw new Error('the disk has gone');
    }
    await expect(client.load({ shop }, { upload: upload() })).rejects.toThrow();
    expect(await client.place({ shop, ...line })).toMatchObject({ number: 1 });
  });

  // An error that nobody handles would fail the whole run.
  test('lives through a bad line and then a cut', async () => {
    const { client } = await open();
    const cut = event();
    async function* upload() {
      yield Buffer.from('mate,1\nmate,some\n');
      await cut;
      throw new Error('the disk has gone');
    }
    await expect(client.load({ shop }, { upload: upload() })).rejects.toMatchObject({
      code: 'BAD_LINE',
      data: { line: 2 },
    });
    cut.resolve();
    expect(await client.place({ shop, ...line })).toMatchObject({ number: 1 });
  });
});
