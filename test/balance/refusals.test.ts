import { describe, expect, test } from 'vitest';
import { createMemoryConnection } from '../../src/testing.js';
import { createFleet, failure, JETSTREAM, until, upTo } from '../support/balance.js';
import { openBus, openClient, openClientV3, ownServer, sharedServer } from '../support/harness.js';

const server = sharedServer(JETSTREAM);

test.each([
  [{ balance: 'yes' }, /balance must be true, false or an object/],
  [{ balance: null }, /balance must be/],
  [{ balance: { lease: 5 } }, /unknown key "lease" in balance/],
  [{ balance: { leaseMs: 5 } }, /balance.leaseMs/],
  [{ balance: { bucket: 'a.b' } }, /balance.bucket/],
  [{ balance: { replicas: 0 } }, /balance.replicas/],
  [{ balance: { handoverMs: -1 } }, /balance.handoverMs/],
  [{ balance: { hookTimeoutMs: 0 } }, /balance.hookTimeoutMs/],
  [{ balance: { domain: 'a.b' } }, /balance.domain/],
  [{ balance: { domain: '' } }, /balance.domain/],
  [{ balance: true, parts: 2, currentPart: 1 }, /either balance, or parts/],
  [{ balance: true, onRevoked: 1 }, /onRevoked must be a function/],
  [{ onAssigned() {} }, /onAssigned needs balance/],
])('serve refuses %j', async (options, pattern) => {
  const bus = await openBus({ connection: createMemoryConnection() });
  await expect(bus.serve({ queue: 'q', handler() {}, ...options })).rejects.toMatchObject(
    failure('INVALID_ARGUMENT', pattern),
  );
});

test('without JetStream serve says how to get it', async () => {
  const bare = await ownServer();
  const otherAccount = await ownServer({
    config: `${JETSTREAM.config}, accounts { A { users: [{ user: a, password: a }] } }, no_auth_user: a`,
  });
  const connections = [createMemoryConnection(), await openClientV3(bare), await openClient(otherAccount)];
  for (const connection of connections) {
    await expect(createFleet(bare).join({ bus: { connection } })).rejects.toMatchObject(
      failure('NO_RESPONDERS', /balance needs JetStream.*nats-server -js/),
    );
  }
});

test('a server that is too old for a replicated bucket is refused', async () => {
  const connection = await openClient(server);
  connection.info.version = '2.9.10';
  await expect(
    createFleet(server, { balance: { replicas: 3 } }).join({ bus: { connection } }),
  ).rejects.toMatchObject(failure('INVALID_ARGUMENT', /2\.9\.10 is too old.*upgrade to 2\.9\.21/));
});

test('a bucket made by a NATS client is used, unless its keys expire', async () => {
  const { views } = (await openClient(server)).jetstream();
  const [lasting, expiring] = [createFleet(server), createFleet(server)];
  const kv = await views.kv(lasting.bucket, { history: 5 });
  await views.kv(expiring.bucket, { ttl: 60_000 });
  await lasting.join();
  expect((await kv.get('q.table')).json()).toMatchObject({ v: 1, members: [{ holds: '0-5' }] });
  await expect(expiring.join()).rejects.toMatchObject(failure('INVALID_ARGUMENT', /without a TTL/));
});

describe("an account's limits", () => {
  async function joinUnder(limits) {
    const account = `A { jetstream { ${limits} }, users: [{ user: a, password: a }] }`;
    const limited = await ownServer({
      config: `${JETSTREAM.config}, accounts { ${account} }, no_auth_user: a`,
    });
    return createFleet(limited).join();
  }

  test('a bucket gets a size if the account demands one', async () => {
    const { service, bus } = await joinUnder('max_bytes_required: true');
    expect([service.partitions, bus.errors]).toEqual([upTo(6), []]);
  });

  test('a lack of room is named, with the cure', async () => {
    await expect(joinUnder('max_bytes_required: true, max_file: 1MB')).rejects.toMatchObject(
      failure('REMOTE', /storage.*raise JetStream's limits/),
    );
  });
});

test('an instance with another partition count is refused, and disturbs nobody', async () => {
  const fleet = createFleet(server);
  const { service, bus } = await fleet.join();
  await expect(fleet.join({ bus: { queues: { q: 8 } } })).rejects.toMatchObject(
    failure('INVALID_ARGUMENT', /8 partitions here, but 6 on the instances that serve it/),
  );
  expect([service.partitions, bus.errors]).toEqual([upTo(6), []]);
});

describe('permissions', () => {
  const NEEDED = [
    '$JS.API.STREAM.INFO.KV_ibus-leases',
    '$JS.API.STREAM.CREATE.KV_ibus-leases',
    '$JS.API.STREAM.MSG.GET.KV_ibus-leases',
    '$KV.ibus-leases.q.>',
    '_IBUS.q.leases',
  ];
  const SUBSCRIBE = ['_INBOX.>', '_IBUS.q.*', ...upTo(6).map((partition) => `q${partition}`)];

  async function fleetAllowed(publish, subscribe = SUBSCRIBE) {
    const permissions = JSON.stringify({ publish, subscribe });
    const secured = await ownServer({
      config: `${JETSTREAM.config}
        authorization { users: [{ user: a, password: a, permissions: ${permissions} }] }
        no_auth_user: a`,
    });
    const fleet = createFleet(secured);
    return { ...fleet, join: () => fleet.join({ balance: true, discovery: false }) };
  }

  test('these are enough', async () => {
    const fleet = await fleetAllowed(NEEDED);
    const instances = [await fleet.join(), await fleet.join()];
    await fleet.settled(...instances);
    await instances[0].service.stop();
    await fleet.settled(instances[1]);
    expect(instances.flatMap(({ bus }) => bus.errors)).toEqual([]);
  });

  test.each(NEEDED.slice(0, -1))('without %s serve rejects and names it', async (missing) => {
    const fleet = await fleetAllowed(NEEDED.filter((subject) => subject !== missing));
    const error = await fleet.join().catch((thrown) => thrown);
    expect(error).toMatchObject(failure('PERMISSION', /so allow that/));
    expect(error.message).toContain(missing.replace('>', ''));
  });

  test('without notices it says so once, and works', async () => {
    const fleet = await fleetAllowed(NEEDED.slice(0, -1));
    const instances = [await fleet.join(), await fleet.join()];
    await fleet.settled(...instances);
    await until(() =>
      expect(instances[0].bus.errors).toMatchObject([failure('PERMISSION', /_IBUS\.q\.leases/)]),
    );
  });

  test('a partition that it may not subscribe to rejects serve', async () => {
    const fleet = await fleetAllowed(NEEDED, SUBSCRIBE.slice(0, -1));
    await expect(fleet.join()).rejects.toMatchObject(failure('PERMISSION', /q5/));
  });
});

test('an instance whose subscription is taken away stops, and another serves its partitions', async () => {
  const denying = (subject) => `${JETSTREAM.config}
    authorization { users: [
      { user: a, password: a, permissions: { subscribe: { deny: ${subject} } } }, { user: b, password: b }
    ] }`;
  const secured = await ownServer({ config: denying('nothing') });
  const fleet = createFleet(secured);
  const as = (user) => ({ bus: { connectionOptions: { user, pass: user } } });
  const [denied, other] = [await fleet.join(as('a')), await fleet.join(as('b'))];
  await fleet.settled(denied, other);
  await secured.reload(denying('q0'));
  expect(await denied.service.stopped).toMatchObject(failure('PERMISSION', /q0/));
  await fleet.settled(other);
});
