import { expect, test } from 'vitest';
import { createFleet, JETSTREAM, until } from '../support/balance.js';
import { tampered } from '../support/faults.js';
import { openClient, sharedServer } from '../support/harness.js';
import { openTelemetry } from '../support/otel.js';

const server = sharedServer(JETSTREAM);

async function openMetrics() {
  const { sum, undo } = await openTelemetry();
  const read = (name) => sum(`ibus_balance_${name}`, { ibus_queue: 'q' });
  const reaches = (name, value) => until(async () => expect(await read(name)).toBe(value));
  return { read, reaches, undo };
}

test('partitions and moves follow a join and a stop', async () => {
  const { read, reaches } = await openMetrics();
  const fleet = createFleet(server);
  const first = await fleet.join();
  await reaches('partitions', 6);
  await reaches('moves_total', 6);
  expect(await read('unheld_duration_count')).toBe(0);

  const second = await fleet.join();
  await reaches('moves_total', 9);
  await reaches('partitions', 6);
  expect(await read('unheld_duration_count')).toBe(3);

  await Promise.all([first.service.stop(), second.service.stop()]);
  expect([await read('partitions'), await read('lost_leases_total')]).toEqual([0, 0]);
});

test('a service that ran before the instrumentation is counted too, and none after its undoing', async () => {
  const fleet = createFleet(server);
  const first = await fleet.join();
  await (await fleet.openCaller()).call(5);
  const { read, reaches, undo } = await openMetrics();
  await reaches('partitions', 6);
  undo();
  await fleet.settled(first, await fleet.join());
  expect(await read('moves_total')).toBe(0);
});

test('a lost lease is counted, and the time without a holder runs from its last renewal', async () => {
  const { read, reaches } = await openMetrics();
  const fleet = createFleet(server, { partitions: 1, balance: { leaseMs: 1500 } });
  let cutOff = false;
  const connection = tampered(await openClient(server), (subject) =>
    cutOff && /^\$(KV|JS)/.test(subject) ? 0 : 1,
  );
  await fleet.join({ bus: { connection } });
  const other = await fleet.join();
  cutOff = true;
  await fleet.settled(other);
  await reaches('unheld_duration_count', 1);
  expect(await read('unheld_duration_sum')).toSatisfy((seconds) => seconds >= 1.5 && seconds < 30);
  expect([await read('lost_leases_total'), await read('partitions')]).toEqual([1, 1]);
});

test('a hook that fails is counted', async () => {
  const { read, reaches } = await openMetrics();
  let calls = 0;
  await createFleet(server, { partitions: 1 }).join({
    onAssigned: () => ++calls === 1 && Promise.reject(new Error('no database')),
  });
  await reaches('moves_total', 1);
  expect(await read('hook_failures_total')).toBe(1);
});
