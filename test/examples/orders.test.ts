import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { createClient } from 'ibus-nats/contract';
import { expect, onTestFinished, test } from 'vitest';
import { orders } from '../../examples/orders/contract.js';
import { addOrders, openDatabase } from '../../examples/orders/database.js';
import { serveOrders } from '../../examples/orders/service.js';
import { JETSTREAM, until } from '../support/balance.js';
import { openBus, ownServer } from '../support/harness.js';

/** PostgreSQL is compiled from WebAssembly as it starts. */
const TIMEOUT_MS = 180_000;

test('the orders example runs', { timeout: TIMEOUT_MS }, async () => {
  const { stdout, stderr } = await promisify(execFile)(process.execPath, [
    '--import',
    'tsx',
    'examples/orders/main.ts',
  ]);
  expect(stderr).toBe('');
  expect(stdout.split('\n')).toEqual([
    'placed 1: assam, 2: oolong, 3: sencha',
    'there is no order 999',
    '403 FORBIDDEN that is not your shop',
    expect.stringMatching(/^400 INVALID_INPUT invalid input at quantity/),
    'line 2 is bad',
    'loaded 4997',
    expect.stringMatching(/^exported 5000 orders, each once, from .*(A and then B|B and then A)$/),
    '',
  ]);
});

test(
  'its database cursor is closed on a cancel, and a broken upload stores nothing',
  { timeout: TIMEOUT_MS },
  async () => {
    const [server, db] = await Promise.all([ownServer(JETSTREAM), openDatabase()]);
    onTestFinished(() => db.close());
    await addOrders(db, 'tea', Array(3000).fill({ product: 'assam', quantity: 1 }));
    const bus = await openBus({
      servers: server.url,
      queues: orders.queues,
      limits: { windowBytes: 16 << 10 },
    });
    await serveOrders(bus, db, 'A');
    const client = createClient(bus, orders, { headers: { authorization: 'Bearer tea-token' } });
    const count = async (from) => (await db.query(`select count(*) from ${from}`)).rows[0].count;

    for await (const order of client.list({ shop: 'tea' })) {
      expect(order.placedAt).toBeInstanceOf(Date);
      expect(await count('pg_cursors where is_holdable')).toBe(1);
      break;
    }
    await until(async () => expect(await count('pg_cursors where is_holdable')).toBe(0));

    async function* upload() {
      yield Buffer.from('mate,1\n'.repeat(10_000));
      throw new Error('the disk has gone');
    }
    await expect(client.load({ shop: 'tea' }, { upload: upload() })).rejects.toThrow();
    expect(await client.place({ shop: 'tea', product: 'mate', quantity: 1 })).toMatchObject({ number: 3001 });
    await expect(createClient(bus, orders).get({ shop: 'tea', id: 1 })).rejects.toMatchObject({
      status: 401,
    });
  },
);
