import { once } from 'node:events';
import { expect, test } from 'vitest';
import { breachesIn } from '../../dev/turn-history.js';
import { createFleet, JETSTREAM, until, upTo } from '../support/balance.js';
import { startProgram, tampered } from '../support/faults.js';
import { openClient, ownServer, sharedServer } from '../support/harness.js';

const server = sharedServer(JETSTREAM);
const SHORT = { leaseMs: 1500 };

/** One instance in this process and one in another, with three partitions each. */
async function withChild() {
  const fleet = createFleet(server);
  const survivor = await fleet.join();
  const child = startProgram('balanced', [server.url, JSON.stringify({ bucket: fleet.bucket, ...SHORT })]);
  const messages = [];
  child.on('message', (message) => messages.push(message));
  const told = (name) => messages.filter(({ event }) => event === name);
  await until(() => expect(told('assigned')).toHaveLength(3));
  return {
    fleet,
    survivor,
    child,
    messages,
    told,
    partition: messages[0].partition,
    ...(await fleet.openCaller()),
  };
}

test('the partitions of a killed instance are served again, with a higher epoch', async () => {
  const { fleet, survivor, child, partition, call } = await withChild();
  const before = await call(partition);
  child.kill('SIGKILL');
  await fleet.settled(survivor);
  const after = await call(partition);
  expect([before.name, after.name]).toEqual(['child', survivor.name]);
  expect(after.epoch).toBeGreaterThan(before.epoch);
  expect(survivor.bus.errors).toEqual([]);
});

test('an instance frozen past its lease starts nothing on it, aborts what runs, and joins again', async () => {
  const { fleet, survivor, child, messages, told, partition, send, call } = await withChild();
  const idle = told('assigned')[1].partition;
  const running = send(partition, 'hang');
  const waiting = send(partition, 'waiting');
  await until(() => expect(told('started')).toHaveLength(1));
  child.kill('SIGSTOP');
  const unread = send(idle, 'unread');
  await fleet.settled(survivor);
  messages.length = 0;
  child.kill('SIGCONT');

  for (const { response } of await Promise.all([running, waiting, unread]))
    expect(response.statusCode).toBe(503);
  await until(() => expect([told('revoked').length, told('assigned').length]).toEqual([3, 3]));
  expect(told('started')).toEqual([]);
  expect(told('aborted')).toMatchObject([{ partition, message: expect.stringMatching(/lost its lease/) }]);
  expect(told('error')).toMatchObject([{ message: expect.stringMatching(/lost its lease on queue q/) }]);
  expect((await call(told('assigned')[0].partition)).name).toBe('child');
});

test('a handler that never settles does not keep the process alive after close', async () => {
  const fleet = createFleet(server);
  const balance = { bucket: fleet.bucket, handoverMs: 600_000 };
  const child = startProgram('balanced', [server.url, JSON.stringify(balance)]);
  const { send } = await fleet.openCaller();
  await child.message();
  const exit = once(child, 'exit');
  expect((await send(0, 'close')).response.statusCode).toBe(503);
  expect(await exit).toEqual([0, null]);
});

test('a handler that blocks past the lease sees its signal aborted, and the next does not start', async () => {
  const fleet = createFleet(server, { partitions: 1, balance: SHORT });
  const seen = [];
  await fleet.join({
    handler(ctx) {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, SHORT.leaseMs);
      seen.push(ctx.signal.aborted);
    },
  });
  const { send } = await fleet.openCaller();
  const results = await Promise.all([send(0), send(0)]);
  expect(results.map(({ response }) => response.statusCode)).toEqual([503, 503]);
  expect(seen).toEqual([true]);
});

test('an instance that cannot reach JetStream lets go before another takes over', async () => {
  const fleet = createFleet(server, { partitions: 1, balance: SHORT });
  let cutOff = false;
  const connection = tampered(await openClient(server), (subject) =>
    cutOff && /^\$(KV|JS)/.test(subject) ? 0 : 1,
  );
  const isolated = await fleet.join({ bus: { connection }, handler: ({ signal }) => once(signal, 'abort') });
  const other = await fleet.join();
  const { send, call } = await fleet.openCaller();
  const running = send(0);
  await until(() => expect(fleet.turns).toHaveLength(1));
  cutOff = true;

  expect((await running).response.statusCode).toBe(503);
  await fleet.settled(other);
  expect((await call(0)).name).toBe(other.name);
  expect(breachesIn(fleet.turns)).toEqual([]);
  expect(isolated.bus.errors).toMatchObject([
    { code: 'CLOSED', message: expect.stringMatching(/not renewed/) },
  ]);
});

test('writes that land without being confirmed cost no partition and no lease', async () => {
  const fleet = createFleet(server, { partitions: 2 });
  const connection = await openClient(server);
  const publish = connection.publish.bind(connection);
  const unconfirmed = [];
  // The write that takes the partitions, and the first renewal.
  const marks = [/"holds":"0-1"/, /"ended":false/];
  let leases = 0;
  connection.publish = (subject, data, options) => {
    const text = Buffer.from(data).toString();
    const first = subject.includes('.lease.') && leases++ === 0;
    const mark = marks.find((each) => each.test(text) && !unconfirmed.includes(each));
    if (!mark || first) return publish(subject, data, options);
    unconfirmed.push(mark);
    publish(subject, data, { ...options, reply: 'nowhere' });
  };
  const instance = await fleet.join({ bus: { connection } });
  await until(() => expect(leases).toBeGreaterThan(2));
  await fleet.settled(instance);
  expect(unconfirmed).toHaveLength(2);
  expect(instance.bus.errors).toEqual([]);
});

test('a deleted bucket is reported and made anew, and epochs still rise', async () => {
  const fleet = createFleet(server, { balance: SHORT });
  const instances = [await fleet.join(), await fleet.join()];
  const { call } = await fleet.openCaller();
  const { streams } = await (await openClient(server)).jetstreamManager();
  const callAll = () => Promise.all(upTo(6).map((partition) => call(partition)));
  await fleet.settled(...instances);
  await callAll();

  await streams.delete(`KV_${fleet.bucket}`);
  const report = {
    code: 'DATA_LOSS',
    message: expect.stringContaining(`bucket ${fleet.bucket} was deleted`),
  };
  for (const { bus } of instances)
    await until(() => expect(bus.errors).toContainEqual(expect.objectContaining(report)));
  await fleet.settled(...instances);
  await callAll();

  // Now with nobody left who remembers an epoch.
  await Promise.all(instances.map(({ service }) => service.stop()));
  await streams.delete(`KV_${fleet.bucket}`);
  await fleet.join();
  await callAll();
  expect(breachesIn(fleet.turns)).toEqual([]);
  expect(new Set(fleet.turns.filter(({ partition }) => partition === 0).map(({ epoch }) => epoch)).size).toBe(
    3,
  );
});

test('while the server is frozen nobody holds anything, and afterwards all is served', async () => {
  const own = await ownServer(JETSTREAM);
  const fleet = createFleet(own, { balance: SHORT });
  const instances = [await fleet.join(), await fleet.join()];
  await fleet.settled(...instances);
  own.freeze();
  await until(() => expect(instances.flatMap(({ service }) => service.partitions)).toEqual([]));
  own.thaw();
  await fleet.settled(...instances);
  const { call } = await fleet.openCaller();
  expect(await Promise.all(upTo(6).map((partition) => call(partition)))).toHaveLength(6);
});

test('the partition count can change once the instances with the old one are dead', async () => {
  const { fleet, survivor, child } = await withChild();
  await survivor.service.stop();
  child.kill('SIGKILL');
  await once(child, 'exit');
  const { service } = await fleet.join({ bus: { queues: { q: 9 } } });
  expect(service.partitions).toEqual(upTo(9));
});
