import { setTimeout as delay } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { breachesIn } from '../../dev/turn-history.js';
import { deferred } from '../../src/async/promises.js';
import { Absence } from '../../src/balance/absence.js';
import { createFleet, failure, JETSTREAM, until, upTo } from '../support/balance.js';
import { sharedServer } from '../support/harness.js';

const server = sharedServer(JETSTREAM);
const never = () => new Promise(() => {});
const refuse = () => Promise.reject(new Error('no database'));

async function expectServedBy(fleet, { name }, partitions) {
  const { call } = await fleet.openCaller();
  await Promise.all(partitions.map((each) => until(async () => expect((await call(each)).name).toBe(name))));
}

test.each([
  ['throws', refuse, { message: 'no database' }],
  ['hangs', never, failure('TIMEOUT', /onAssigned of partition \d has not finished.*hookTimeoutMs/)],
])(
  'an instance whose onAssigned %s reports it, makes way, and comes back once well',
  async (_how, fault, report) => {
    const fleet = createFleet(server, { balance: { hookTimeoutMs: 300 } });
    const healthy = await fleet.join();
    let broken = true;
    const sick = await fleet.join({ onAssigned: () => broken && fault() });
    await until(() => expect(sick.bus.errors[0]).toMatchObject(report));
    await expectServedBy(fleet, healthy, upTo(6));
    expect([healthy.service.ready, sick.service.ready]).toEqual([true, false]);

    broken = false;
    await until(() => expect(sick.service.ready).toBe(true));
    await fleet.settled(healthy, sick);
    expect(healthy.bus.errors).toEqual([]);
    expect(sick.bus.errors.filter(({ code }) => code === 'CLOSED')).toEqual([]);
    expect(breachesIn(fleet.turns)).toEqual([]);
  },
);

test('a hook that fails for one partition on one instance leaves that partition to another', async () => {
  const fleet = createFleet(server);
  const healthy = await fleet.join();
  const sick = await fleet.join({ onAssigned: (partition) => partition === 5 && refuse() });
  await until(() => expect(sick.bus.errors).not.toEqual([]));
  await expectServedBy(fleet, healthy, [5]);
});

test('an onRevoked that hangs is reported, and its partition moves on', async () => {
  const fleet = createFleet(server, { partitions: 2, balance: { hookTimeoutMs: 300 } });
  const sick = await fleet.join({ onRevoked: never });
  const healthy = await fleet.join();
  await expectServedBy(fleet, healthy, [0, 1]);
  expect(sick.bus.errors[0]).toMatchObject(failure('TIMEOUT', /onRevoked of partition 1/));
});

test('an onRevoked that throws is reported, and costs no partition', async () => {
  const fleet = createFleet(server, { partitions: 2 });
  const revoking = vi.fn();
  const first = await fleet.join({ onRevoked: refuse, onRevoking: revoking });
  const second = await fleet.join();
  await expectServedBy(fleet, second, [1]);
  await expectServedBy(fleet, first, [0]);
  expect(revoking.mock.calls).toEqual([[1]]);
  expect(first.bus.errors).toMatchObject([{ message: 'no database' }]);
});

test('a lone instance waits for a hook however long it takes, and reports it once', async () => {
  const fleet = createFleet(server, { partitions: 1, balance: { hookTimeoutMs: 50 } });
  const loaded = deferred();
  const onAssigned = vi.fn(() => loaded.promise);
  const { bus, service, name } = await fleet.join({ onAssigned });
  const held = (await fleet.openCaller()).call(0);
  await until(() => expect(bus.errors).not.toEqual([]));
  expect(service.ready).toBe(false);
  loaded.resolve();
  expect((await held).name).toBe(name);
  expect([onAssigned.mock.calls.length, bus.errors.length, service.ready]).toEqual([1, 1, true]);
});

test('once it has company it stops waiting, and onRevoked undoes what finishes late', async () => {
  const fleet = createFleet(server, { partitions: 1, balance: { hookTimeoutMs: 50 } });
  const [loaded, onRevoked] = [deferred(), vi.fn()];
  const slow = await fleet.join({ onAssigned: () => loaded.promise, onRevoked });
  await until(() => expect(slow.bus.errors).not.toEqual([]));
  await expectServedBy(fleet, await fleet.join(), [0]);
  expect(onRevoked).not.toHaveBeenCalled();
  loaded.resolve();
  await until(() => expect(onRevoked.mock.calls).toEqual([[0]]));
});

test('hooks that are slow on every instance end in even shares', async () => {
  const fleet = createFleet(server, { partitions: 4, balance: { hookTimeoutMs: 100 } });
  const slow = { onAssigned: () => delay(600), onRevoked: () => delay(300) };
  const instances = [await fleet.join(slow), await fleet.join(slow)];
  await until(() => {
    const states = instances.map(({ service }) => [service.ready, service.partitions.length]);
    expect(states).toEqual(Array(2).fill([true, 2]));
  });
  for (const instance of instances) await expectServedBy(fleet, instance, instance.service.partitions);
  expect(breachesIn(fleet.turns)).toEqual([]);
});

test('an instance that stays out comes back as soon as it is the last', async () => {
  // A hook that has hung this long keeps it out for as long again, at least.
  const hookTimeoutMs = 3000;
  const fleet = createFleet(server, { partitions: 2, balance: { hookTimeoutMs } });
  const healthy = await fleet.join();
  const sick = await fleet.join({ onAssigned: vi.fn().mockImplementationOnce(never) });
  await until(() => expect(sick.bus.errors).not.toEqual([]));
  await fleet.settled(healthy);
  await healthy.service.stop();
  await until(() => expect(sick.service.partitions).toEqual([0, 1]), hookTimeoutMs - 500);
});

/** An `Absence` on a clock of its own. `fail` reports a throw, lets the time pass for which it stays out, and gives that. */
function absenceOnClock() {
  const clock = { now: 1 };
  const spy = vi.spyOn(performance, 'now').mockImplementation(() => clock.now);
  onTestFinished(() => spy.mockRestore());
  const absence = new Absence({ abandonHung() {} }, { has: () => false });
  const review = (failed) =>
    absence.review(
      { onAssigned: failed, onRevoked: [], inARow: failed, waitedMs: 0 },
      { othersStay: true, serving: false },
    );
  function fail() {
    const start = clock.now;
    for (review([0]); absence.active; review([])) clock.now += 100;
    return clock.now - start;
  }
  return { clock, fail };
}

test('the time that it stays out grows to five minutes at most, and starts anew after a good spell', () => {
  const { clock, fail } = absenceOnClock();
  const times = upTo(12).map(fail);
  expect(times[0]).toBeLessThanOrEqual(2000);
  expect(times.slice(0, 8)).toEqual(times.slice(0, 8).toSorted((a, b) => a - b));
  expect(times.at(-1)).toSatisfy((ms) => ms >= 150_000 && ms <= 300_000);
  clock.now += 600_000;
  expect(fail()).toSatisfy((ms) => ms >= 1000 && ms <= 2000);
});

test.each([
  ['throws', refuse],
  ['hangs', never],
])(
  'a partition whose onAssigned %s everywhere drives nobody out, and is served once mended',
  async (_how, fault) => {
    const fleet = createFleet(server, { balance: { hookTimeoutMs: 300 } });
    let broken = true;
    const join = () => fleet.join({ onAssigned: (partition) => broken && partition === 1 && fault() });
    const instances = [await join(), await join(), await join()];
    const states = () => instances.map(({ service }) => service.ready && service.partitions.length > 0);
    await until(() => expect(states()).toEqual([true, true, true]));
    const unready = [];
    const probe = setInterval(() => unready.push(...instances.filter(({ service }) => !service.ready)), 5);
    onTestFinished(() => clearInterval(probe));
    const tries = () => instances.filter(({ bus }) => bus.errors.length > 0).length;
    await until(() => expect(tries()).toBe(3));
    broken = false;
    const { call } = await fleet.openCaller();
    await until(() => call(1));
    await fleet.settled(...instances);
    expect(unready.map(({ name }) => name)).toEqual([]);
    expect(breachesIn(fleet.turns)).toEqual([]);
  },
);

test.each([
  ['throws', refuse],
  ['hangs', never],
])('a partition whose onAssigned %s on two instances reaches the third', async (_how, fault) => {
  const fleet = createFleet(server, { balance: { hookTimeoutMs: 300 } });
  const sick = { onAssigned: (partition) => partition === 1 && fault() };
  const instances = [await fleet.join(sick), await fleet.join(sick)];
  await until(() => expect(instances.map(({ bus }) => bus.errors.length > 0)).toEqual([true, true]));
  const healthy = await fleet.join();
  await expectServedBy(fleet, healthy, [1]);
  await fleet.settled(...instances, healthy);
});

test('two instances whose onAssigned always fails leave everything to the third', async () => {
  const fleet = createFleet(server);
  await fleet.join({ onAssigned: refuse });
  await fleet.join({ onAssigned: refuse });
  await expectServedBy(fleet, await fleet.join(), upTo(6));
});

test('a handler that ignores its abort holds a move up for little more than handoverMs', async () => {
  const handoverMs = 4000;
  const fleet = createFleet(server, { partitions: 1, balance: { handoverMs } });
  const revoked = deferred();
  const old = await fleet.join({ handler: never, onRevoked: () => revoked.resolve() });
  const next = await fleet.join();
  const { send, call } = await fleet.openCaller();
  const hanging = send(0);
  await until(() => expect(fleet.turns).toHaveLength(1));
  void old.service.stop({ graceMs: Infinity });
  expect((await hanging).response.statusCode).toBe(503);
  const late = delay(handoverMs - 500, 'a second handoverMs has all but passed', { ref: false });
  expect(await Promise.race([revoked.promise, late])).toBeUndefined();
  expect((await call(0)).name).toBe(next.name);
});
