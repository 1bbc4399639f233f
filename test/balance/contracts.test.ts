import { expect, test } from 'vitest';
import { createClient, defineContract, serveContract, stream, unary } from '../../src/contract/index.js';
import { JETSTREAM, until, upTo } from '../support/balance.js';
import { startProgram } from '../support/faults.js';
import { openBus, sharedServer } from '../support/harness.js';

const server = sharedServer(JETSTREAM);
const PATIENT = { timeout: 25_000 };

const rows = defineContract({
  queue: 'q',
  methods: {
    list: stream({ cursor: (row) => row }),
    add: unary({ key: () => 0, ordered: true }),
    echo: unary({}),
  },
});
const open = () => openBus({ servers: server.url, queues: rows.queues });

const echo = (value) => value;

async function* list(_input, { cursor = 0 }) {
  yield* [1, 2, 3, 4, 5].filter((row) => row > cursor);
}

test('after kill -9, callers see only a pause', async () => {
  const balance = { bucket: 'killed', leaseMs: 1500 };
  const child = startProgram('balanced-contract', [server.url, JSON.stringify(balance)]);
  await child.message();
  const handlers = { list, add() {}, echo };
  const service = await serveContract(await open(), rows, { balance, handlers });
  const client = createClient(await open(), rows);

  const seen = [];
  const reading = client.list().forEach((row) => seen.push(row));
  await until(() => expect(seen).toEqual([1, 2, 3]));
  expect(service.partitions).toEqual([]);
  const exited = new Promise((resolve) => child.once('exit', resolve));
  child.kill('SIGKILL');
  await exited;
  const raw = await open();
  await until(() =>
    expect(raw.sendRequest2({ queueId: 'q' }, 200)).rejects.toMatchObject({ code: 'NO_RESPONDERS' }),
  );

  expect(await Promise.all(upTo(100).map((number) => client.echo(number, PATIENT)))).toEqual(upTo(100));
  await reading;
  expect(seen).toEqual([1, 2, 3, 4, 5]);
});

test('an ordered call does not start on a lease that ran out while it waited', async () => {
  const balance = { bucket: 'blocked', leaseMs: 1500 };
  const host = await open();
  const epochs = [];
  async function add(_input, { epoch }) {
    if (epochs.push(epoch) > 1) return;
    await until(async () =>
      expect((await host.requestJson(`$IBUS.q.${service.id}.EXCHANGES`)).total).toBe(2),
    );
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, balance.leaseMs);
  }
  const service = await serveContract(host, rows, { balance, handlers: { list, add, echo } });
  const caller = await open();
  const options = { ...PATIENT, retry: 'idempotent' };
  await Promise.all([1, 2].map((number) => createClient(caller, rows).add(number, options)));
  expect(epochs.length).toBeGreaterThan(1);
  expect(epochs.slice(1)).not.toContain(epochs[0]);
});
