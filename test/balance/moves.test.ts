import { once } from 'node:events';
import { hostname } from 'node:os';
import { describe, expect, test, vi } from 'vitest';
import { breachesIn } from '../../dev/turn-history.js';
import { deferred } from '../../src/async/promises.js';
import { createFleet, JETSTREAM, keepCalling, until, upTo } from '../support/balance.js';
import { tampered } from '../support/faults.js';
import { MODES, openBus, openClient, openClientV3, sharedServer } from '../support/harness.js';
import { outcome, streaming } from '../support/streams.js';

const server = sharedServer(JETSTREAM);

test('a lone instance serves everything once serve resolves', async () => {
  const fleet = createFleet(server);
  const { call } = await fleet.openCaller();
  const epochs = new Map();
  const { service, name } = await fleet.join({
    balance: true,
    onAssigned: (partition, epoch) => epochs.set(partition, epoch),
  });
  expect(service.partitions).toEqual(upTo(6));
  expect(await call(4)).toEqual({ name, epoch: epochs.get(4) });
  await service.stop();
  expect(service.partitions).toEqual([]);
  await expect(call(4)).rejects.toMatchObject({ code: 'NO_RESPONDERS' });

  await fleet.join({ balance: true });
  expect((await call(4)).epoch).toBeGreaterThan(epochs.get(4));
});

test.each(Object.entries(MODES))('a rolling restart fails no call on the %s wire', async (_mode, options) => {
  const fleet = createFleet(server, options);
  const clients = [openClient, openClientV3];
  const join = async (index) => fleet.join({ bus: { connection: await clients[index % 2](server) } });
  const instances = await Promise.all(upTo(2).map(join));
  await fleet.settled(...instances);
  const stopCalling = keepCalling((await fleet.openCaller()).call, 6);
  const all = [...instances];

  for (const index of upTo(2)) {
    const before = instances.map(({ service }) => service.partitions);
    instances.push((all[2 + index] = await join(index)));
    await fleet.settled(...instances);
    before.forEach((share, at) =>
      expect(share).toEqual(expect.arrayContaining(instances[at].service.partitions)),
    );

    const leaver = instances.shift();
    const kept = instances.map(({ service }) => service.partitions);
    await leaver.bus.close();
    await fleet.settled(...instances);
    kept.forEach((share, at) =>
      expect(instances[at].service.partitions).toEqual(expect.arrayContaining(share)),
    );
  }

  const { answered, failures } = await stopCalling();
  expect(failures).toEqual([]);
  expect(fleet.turns).toHaveLength(answered);
  expect(breachesIn(fleet.turns)).toEqual([]);
  expect(all.flatMap(({ bus }) => bus.errors)).toEqual([]);
});

test('instances that join and leave all at once fail no call', async () => {
  const fleet = createFleet(server);
  const old = await Promise.all(upTo(3).map(() => fleet.join()));
  const stopCalling = keepCalling((await fleet.openCaller()).call, 6);
  const [first, ...joining] = upTo(4).map(() => fleet.join());
  await first;
  await Promise.all(old.map(({ service }) => service.stop()));
  await fleet.settled(...(await Promise.all([first, ...joining])));
  expect((await stopCalling()).failures).toEqual([]);
  expect(breachesIn(fleet.turns)).toEqual([]);
});

test('instances that all stop at once finish their work', async () => {
  const fleet = createFleet(server);
  const gate = deferred();
  const instances = await Promise.all(upTo(3).map(() => fleet.join({ handler: () => gate.promise })));
  const { call } = await fleet.openCaller();
  await fleet.settled(...instances);
  const calls = Promise.all(upTo(6).map((partition) => call(partition)));
  await until(() => expect(fleet.turns).toHaveLength(6));
  const stops = Promise.all(instances.map(({ service }) => service.stop({ graceMs: Infinity })));
  gate.resolve();
  expect(await calls).toHaveLength(6);
  await stops;
});

test('a stop stays to repair the answer to a request that came after it began', async () => {
  const fleet = createFleet(server, { partitions: 1 });
  const revoking = deferred();
  let [stalled, losing] = [false, false];
  const connection = tampered(await openClient(server), (subject) => {
    if (subject.startsWith('$JS')) return stalled ? 0 : 1;
    if (!losing || !subject.startsWith('_INBOX')) return 1;
    losing = false;
    return 0;
  });
  const bus = await openBus({ connection, queues: { q: 1 } });
  const service = await bus.serve({
    queue: 'q',
    balance: { bucket: fleet.bucket },
    onRevoking: revoking.resolve,
    handler: streaming(async function* () {
      stalled = false;
      await revoking.promise;
      losing = true;
      yield 1;
    }),
  });
  const { send } = await fleet.openCaller();
  stalled = true;
  void service.stop({ graceMs: Infinity });
  await service.stopping;
  expect(await outcome(send(0))).toEqual({ values: [1] });
  await service.stopped;
});

test('an instance that is closed as it joins leaves no row behind', async () => {
  const fleet = createFleet(server);
  await (await fleet.join()).service.stop();
  let closed;
  const connection = tampered(await openClient(server), (subject) => {
    if (subject.endsWith('.q.table')) closed ??= Promise.resolve().then(() => bus.close());
  });
  const bus = await openBus({ connection });
  const serving = bus.serve({ queue: 'q', handler() {}, balance: { bucket: fleet.bucket } });
  await expect(serving).rejects.toMatchObject({ code: 'CLOSED' });
  await closed;
  const kv = await connection.jetstream().views.kv(fleet.bucket);
  expect((await kv.get('q.table')).json().members).toEqual([]);
});

test('a bucket is not read before it has taken a write, since that can crash nats-server 2.9.10', async () => {
  const subjects = [];
  const connection = tampered(await openClient(server), (subject) => void subjects.push(subject));
  await createFleet(server).join({ bus: { connection } });
  const firstIndexOf = (part) => subjects.findIndex((subject) => subject.includes(part));
  expect(firstIndexOf('$KV.')).toBeGreaterThan(-1);
  expect(firstIndexOf('STREAM.MSG.GET')).toBeGreaterThan(firstIndexOf('$KV.'));
});

describe('a planned move', () => {
  /** The only partition is about to move from `old` to `next`. */
  async function prepareMove(oldOptions, nextOptions = {}, fleetOptions = {}) {
    const fleet = createFleet(server, { partitions: 1, ...fleetOptions });
    const revoking = deferred();
    const old = await fleet.join({ onRevoking: revoking.resolve, ...oldOptions });
    const next = await fleet.join(nextOptions);
    const beginMove = () => (void old.service.stop({ graceMs: Infinity }), revoking.promise);
    return { fleet, old, next, beginMove, ...(await fleet.openCaller()) };
  }

  test('finishes the backlog, awaits both hooks, and then runs what was held, in order', async () => {
    const log = [];
    const gate = deferred();
    const hook = (name) => async () => {
      log.push(name);
      await (await openClient(server)).flush();
      log.push(`${name} done`);
    };
    const handler = (_ctx, _sender, { resource }) => (log.push(resource), gate.promise);
    const { old, next, beginMove, call } = await prepareMove(
      { handler, onRevoked: hook('revoked') },
      { handler, onAssigned: hook('assigned'), bus: { limits: { maxBacklog: 1 } } },
    );
    const client = await openClient(server);
    const backlog = async ({ service }) =>
      (await client.request(`$IBUS.q.${service.id}.PARTITIONS`)).json().partitions;

    const calls = [call(0, 'a'), call(0, 'b')];
    await until(async () => expect(await backlog(old)).toMatchObject([{ backlog: 1 }]));
    await beginMove();
    calls.push(call(0, 'c'), call(0, 'd'));
    await until(async () => expect(await backlog(next)).toEqual([{ partition: 0, running: 0, backlog: 2 }]));
    expect([old.service.partitions, next.service.partitions]).toEqual([[0], []]);
    gate.resolve();

    const names = (await Promise.all(calls)).map(({ name }) => name);
    expect(names).toEqual([old.name, old.name, next.name, next.name]);
    expect(log).toEqual(['a', 'b', 'revoked', 'revoked done', 'assigned', 'assigned done', 'c', 'd']);
  });

  test('waits for a stream that outlives its handler', async () => {
    let out;
    const { next, beginMove, send, call } = await prepareMove({
      handler(_ctx, sender) {
        out = sender.sendParallelResponse2();
        return out.objectSection('first', [], 1);
      },
    });
    const { sections } = await send(0);
    await beginMove();
    const held = call(0);
    await (await openClient(server)).flush();
    expect(next.service.partitions).toEqual([]);
    await out.objectSection('last', [], 2);
    out.close();

    const types = [];
    for await (const { type } of sections) types.push(type);
    expect(types).toEqual(['first', 'last']);
    expect((await held).name).toBe(next.name);
  });

  test('cuts off what outlasts handoverMs', async () => {
    const aborted = deferred();
    const handler = async ({ signal }, sender) => {
      await sender.sendParallelResponse2().objectSection('first', [], 1);
      await once(signal, 'abort');
      aborted.resolve(signal.reason);
    };
    const { fleet, next, beginMove, send, call } = await prepareMove(
      { handler },
      {},
      { balance: { handoverMs: 50 } },
    );
    const { sections } = await send(0);
    await beginMove();
    expect((await call(0)).name).toBe(next.name);
    expect(await aborted.promise).toMatchObject({ code: 'CLOSED', message: expect.stringMatching(/moved/) });
    await expect(sections.forEach(() => {})).rejects.toMatchObject({ code: 'CLOSED' });
    expect(breachesIn(fleet.turns)).toEqual([]);
  });

  test('a stop without grace gives the partitions up without waiting for the lease', async () => {
    const { fleet, old, next } = await prepareMove({}, {}, { balance: { leaseMs: 600_000 } });
    await Promise.all([Infinity, 0].map((graceMs) => old.service.stop({ graceMs })));
    await fleet.settled(next);
  });
});

test('a failing onAssigned is reported, runs no handler, and is tried again', async () => {
  const fleet = createFleet(server, { partitions: 1 });
  const log = [];
  const { bus } = await fleet.join({
    onAssigned() {
      if (log.push('assigned') === 1) throw new Error('no database');
    },
    onRevoked: () => log.push('revoked'),
  });
  const { call } = await fleet.openCaller();
  await until(() => call(0));
  expect(log).toEqual(['assigned', 'assigned']);
  expect(bus.errors).toMatchObject([{ message: 'no database' }]);
});

test('many blocking hooks at once do not cost the lease', async () => {
  const fleet = createFleet(server, { partitions: 150, balance: { leaseMs: 2000 } });
  const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 15);
  const { bus, service } = await fleet.join({ onAssigned: block });
  const { call } = await fleet.openCaller();
  await call(149);
  expect([service.partitions.length, bus.errors]).toEqual([150, []]);
});

test('discovery shows who holds what, and on which host', async () => {
  const fleet = createFleet(server, { partitions: 4 });
  const instances = [await fleet.join(), await fleet.join()];
  const client = await openClient(server);
  await fleet.settled(...instances);
  for (const [index, served] of ['0-1', '2-3'].entries()) {
    const { metadata, endpoints } = (
      await client.request(`$SRV.INFO.q.${instances[index].service.id}`)
    ).json();
    expect(metadata).toMatchObject({
      'ibus.served': served,
      'ibus.balance': fleet.bucket,
      'ibus.host': hostname(),
    });
    expect(endpoints.map(({ subject }) => subject).sort()).toEqual([`q${2 * index}`, `q${2 * index + 1}`]);
  }
});

test('many partitions share one lease, and requests cause no traffic to JetStream', async () => {
  const fleet = createFleet(server, { partitions: 200, balance: { leaseMs: 600_000 } });
  const instances = await Promise.all(upTo(3).map(() => fleet.join()));
  await fleet.settled(...instances);
  const client = await openClient(server);
  const state = async () =>
    (await (await client.jetstreamManager()).streams.info(`KV_${fleet.bucket}`)).state;
  const before = await state();
  const { call } = await fleet.openCaller();
  await Promise.all(upTo(200).map((partition) => call(partition)));
  expect(await state()).toMatchObject({ messages: 4, last_seq: before.last_seq });
});

test('the round trips of a start do not grow with the number of partitions', async () => {
  const connection = await openClient(server);
  const flush = vi.spyOn(connection, 'flush');
  const { service } = await createFleet(server, { partitions: 200 }).join({ bus: { connection } });
  expect(service.partitions).toHaveLength(200);
  expect(flush.mock.calls.length).toBeLessThan(10);
});

test('a partition is given up only once the source of a cancelled stream has cleaned up', async () => {
  const fleet = createFleet(server, { partitions: 1 });
  const [cleaning, mayFinish, steps] = [deferred(), deferred(), []];
  async function* rows() {
    try {
      for (;;) yield 'row';
    } finally {
      cleaning.resolve();
      await mayFinish.promise;
      steps.push('cleaned up');
    }
  }
  const bus = await openBus({ servers: server.url, queues: { q: 1 } });
  const service = await bus.serve({
    queue: 'q',
    balance: { bucket: fleet.bucket },
    handler: (_ctx, sender) => void sender.sendParallelResponse2().sendArraySection('rows', [], rows()),
    onRevoking: () => void setImmediate(mayFinish.resolve),
    onRevoked: () => void steps.push('revoked'),
  });
  const { sections } = await (await fleet.openCaller()).send(0);
  await sections[Symbol.asyncIterator]().return();
  await cleaning.promise;
  await service.stop();
  expect(steps).toEqual(['cleaned up', 'revoked']);
});
