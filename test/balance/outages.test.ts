import { once } from 'node:events';
import { expect, test } from 'vitest';
import { breachesIn } from '../../dev/turn-history.js';
import { createFleet, failure, JETSTREAM, until } from '../support/balance.js';
import { tampered } from '../support/faults.js';
import { openClient, sharedServer } from '../support/harness.js';

const server = sharedServer(JETSTREAM);

/** A fleet for which JetStream can fall silent, while core NATS goes on. */
function fleetWithOutage(partitions, balance = {}) {
  const fleet = createFleet(server, { partitions, balance: { leaseMs: 2000, ...balance } });
  const outage = { on: false };
  const join = async (options = {}) => {
    const silence = (subject) => (outage.on && /^\$(KV|JS)/.test(subject) ? 0 : 1);
    return fleet.join({ ...options, bus: { connection: tampered(await openClient(server), silence) } });
  };
  const leasesEnd = (...instances) =>
    until(() => expect(instances.flatMap(({ service }) => service.partitions)).toEqual([]));
  return { ...fleet, join, joinUnaffected: fleet.join, outage, leasesEnd };
}

async function backlogOf({ service }) {
  const reply = await (await openClient(server)).request(`$IBUS.q.${service.id}.PARTITIONS`);
  return reply.json().partitions.reduce((sum, { backlog }) => sum + backlog, 0);
}

test('requests wait out an outage without running, and then run in order under a new epoch', async () => {
  const fleet = fleetWithOutage(1);
  const log = [];
  const instance = await fleet.join({
    onAssigned: () => log.push('assigned'),
    onRevoked: () => log.push('revoked'),
    handler(ctx, _sender, { resource }) {
      log.push(resource);
      return resource === 'long' ? once(ctx.signal, 'abort') : undefined;
    },
  });
  const { send, call } = await fleet.openCaller();
  const before = await call(0, 'before');
  const long = send(0, 'long');
  const waiting = [call(0, 'behind it')];
  fleet.outage.on = true;

  expect((await long).response.statusCode).toBe(503);
  waiting.push(call(0, 'during'));
  await until(async () => expect(await backlogOf(instance)).toBe(2));
  await until(() => expect(log).toEqual(['assigned', 'before', 'long', 'revoked']));
  expect([instance.service.partitions, instance.service.ready]).toEqual([[], false]);

  fleet.outage.on = false;
  for (const { epoch } of await Promise.all(waiting)) expect(epoch).toBeGreaterThan(before.epoch);
  expect(log.slice(4)).toEqual(['assigned', 'behind it', 'during']);
  expect(instance.service.ready).toBe(true);
  expect(instance.bus.errors).toMatchObject([failure('CLOSED', /lost its lease.*did not answer/)]);
});

test('after an outage each instance has its own partitions again', async () => {
  const fleet = fleetWithOutage(6);
  const instances = [await fleet.join(), await fleet.join(), await fleet.join()];
  await fleet.settled(...instances);
  const shares = instances.map(({ service }) => service.partitions);
  const { call } = await fleet.openCaller();
  fleet.outage.on = true;
  await fleet.leasesEnd(...instances);

  const calls = Promise.all(shares.map(([partition]) => call(partition)));
  for (const instance of instances) await until(async () => expect(await backlogOf(instance)).toBe(1));
  expect(fleet.turns).toEqual([]);
  fleet.outage.on = false;
  expect((await calls).map(({ name }) => name)).toEqual(instances.map(({ name }) => name));
  await until(() => expect(instances.map(({ service }) => service.partitions)).toEqual(shares));
});

test('the wait is bounded', async () => {
  const fleet = fleetWithOutage(1);
  const instance = await fleet.join();
  const { send } = await fleet.openCaller();
  fleet.outage.on = true;
  await fleet.leasesEnd(instance);
  const { response } = await send(0);
  expect([response.statusCode, response.text()]).toEqual([503, expect.stringMatching(/lost its lease/)]);
  await until(() => expect(send(0)).rejects.toMatchObject({ code: 'NO_RESPONDERS' }));
  expect(fleet.turns).toEqual([]);
}, 60_000);

test('the wait ends once it is clear that JetStream works for others', async () => {
  const fleet = fleetWithOutage(1);
  const isolated = await fleet.join();
  const { send, call } = await fleet.openCaller();
  fleet.outage.on = true;
  await fleet.leasesEnd(isolated);
  const held = send(0);
  await until(async () => expect(await backlogOf(isolated)).toBe(1));

  const other = await fleet.joinUnaffected();
  await fleet.settled(other);
  expect(await backlogOf(isolated)).toBe(0);
  expect((await held).response.statusCode).toBe(503);
  for (let count = 0; count < 10; count++) expect((await call(0)).name).toBe(other.name);
  expect(breachesIn(fleet.turns)).toEqual([]);
});

test('a stop during an outage refuses what waits', async () => {
  const fleet = fleetWithOutage(1);
  const instance = await fleet.join();
  const { send } = await fleet.openCaller();
  fleet.outage.on = true;
  await fleet.leasesEnd(instance);
  const held = send(0);
  await until(async () => expect(await backlogOf(instance)).toBe(1));
  await instance.service.stop();
  expect((await held).response.statusCode).toBe(503);
  expect(fleet.turns).toEqual([]);
});

test('a handler that ignores its abort does not block its partition after an outage', async () => {
  const fleet = fleetWithOutage(1, { handoverMs: 100 });
  const instance = await fleet.join({
    handler: (_ctx, _sender, { resource }) => (resource === 'hang' ? new Promise(() => {}) : undefined),
  });
  const { send, call } = await fleet.openCaller();
  const hanging = send(0, 'hang');
  await until(() => expect(fleet.turns).toHaveLength(1));
  fleet.outage.on = true;
  expect((await hanging).response.statusCode).toBe(503);
  fleet.outage.on = false;
  expect((await until(() => call(0))).name).toBe(instance.name);
});
