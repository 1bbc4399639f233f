import { Buffer } from 'node:buffer';
import { describe, expect, test } from 'vitest';
import { freePort } from '../../dev/nats-cluster.js';
import { Rivals } from '../../src/balance/rivals.js';
import { createFleet, failure, JETSTREAM, until, upTo, useNewServer } from '../support/balance.js';
import { tampered } from '../support/faults.js';
import { openClient, ownServer, sharedServer } from '../support/harness.js';

const server = sharedServer(JETSTREAM);
const mistake = (pattern) => failure('INVALID_ARGUMENT', pattern);

/** A bus that sends only the notices that `passes` lets through. */
async function withNotices(passes) {
  const filter = (subject, data) =>
    subject.endsWith('.leases') && !passes(Buffer.from(data).toString()) ? 0 : 1;
  return { bus: { connection: tampered(await openClient(server), filter) } };
}

describe('another bucket', () => {
  test('the newcomer is refused before it takes or creates anything, and those running report it', async () => {
    const [old, other] = [createFleet(server), createFleet(server)];
    const running = await old.join();
    const assigned = [];
    await expect(other.join({ onAssigned: (partition) => assigned.push(partition) })).rejects.toMatchObject(
      mistake(
        new RegExp(`would have two holders.*bucket ${other.bucket} .*bucket ${old.bucket} .*balance.bucket`),
      ),
    );
    await until(() => expect(running.bus.errors).toMatchObject([mistake(`refused.*bucket ${other.bucket}`)]));
    expect([assigned, running.service.partitions]).toEqual([[], upTo(6)]);
    const { streams } = await (await openClient(server)).jetstreamManager();
    expect(await streams.names().next()).not.toContain(`KV_${other.bucket}`);

    await running.service.stop();
    expect((await other.join()).service.partitions).toEqual(upTo(6));
  });

  test('an instance that tells only of its renewals, as release 1.1 does, is noticed too', async () => {
    await createFleet(server).join(await withNotices((text) => !text.startsWith('{')));
    await expect(createFleet(server).join()).rejects.toMatchObject(mistake(/would have two holders/));
  });

  /** Instances that hear nothing of each other's tables until `meet`. */
  function apart() {
    let met = false;
    const join = async (fleet, passes = () => true) =>
      fleet.join(await withNotices((text) => met && passes(text)));
    const newFleet = () => createFleet(server, { balance: { leaseMs: 2000 } });
    return { join, newFleet, meet: () => (met = true) };
  }

  test('of two tables that began apart, all instances of the later stop, and both sides report it', async () => {
    const { join, newFleet, meet } = apart();
    const [early, late] = [newFleet(), newFleet()];
    const first = await join(early);
    const losers = [await join(late), await join(late)];
    meet();
    for (const { bus, service } of losers) {
      const reason = await service.stopped;
      expect(reason).toMatchObject(mistake(`later one stops.*${late.bucket} .*${early.bucket} `));
      expect(bus.errors.at(-1)).toBe(reason);
      expect([service.ready, service.partitions]).toEqual([false, []]);
    }
    expect(first.bus.errors).toContainEqual(
      expect.objectContaining(mistake(`has stopped, since it used bucket ${late.bucket} `)),
    );
    expect([first.service.ready, first.service.partitions]).toEqual([true, upTo(6)]);
  });

  test('a table stays the earlier one when its instances are replaced', () => {
    const table = (origin, ...ids) => ({ origin, members: ids.map((id) => ({ id })) });
    const replacement = new Rivals();
    replacement.heard('founder', { since: 5 });
    replacement.compare(table('ours', 'founder'), 0);
    replacement.compare(table('ours'), 0);
    expect(replacement.seniority).toEqual({ origin: 'ours', since: 5 });
  });

  test('beside an instance that cannot be told, as one of release 1.1, it reports once and goes on', async () => {
    const { join, newFleet, meet } = apart();
    await join(newFleet(), (text) => !text.startsWith('{'));
    const { bus, service } = await join(newFleet());
    meet();
    await until(() => expect(bus.errors).not.toEqual([]));
    // It has read its table several times more by the end of this.
    await expect(createFleet(server).join()).rejects.toMatchObject(mistake(/would have two holders/));
    await until(() =>
      expect(bus.errors).toMatchObject([mistake(/queue q have two holders/), mistake(/was refused/)]),
    );
    expect(service.ready).toBe(true);
  });

  test('notices that answer no call of its own stop nobody', async () => {
    const { bus, service } = await createFleet(server, { balance: { leaseMs: 2000 } }).join();
    const client = await openClient(server);
    const claim = { kind: 'present', token: 'guess', id: 'ghost', place: 'bucket x', origin: 'x', since: 0 };
    let calls = 0;
    client.subscribe('_IBUS.q.leases', {
      callback: (_error, message) => void (calls += Number(message.string().includes('roll call'))),
    });
    await until(() => {
      for (const text of ['ghost 1', JSON.stringify(claim)]) client.publish('_IBUS.q.leases', text);
      expect(calls).toBeGreaterThan(2);
    });
    expect(bus.errors).toMatchObject([mistake(/have two holders/)]);
    expect([service.ready, service.partitions]).toEqual([true, upTo(6)]);
  });
});

describe('a leaf node with a JetStream of its own', () => {
  async function openHubAndLeaf() {
    const port = await freePort();
    const start = (domain, leafnodes) =>
      ownServer({
        config: `server_name: ${domain}, jetstream { domain: ${domain}, store_dir: store }, leafnodes { ${leafnodes} }`,
      });
    const hub = await start('hub', `listen: "127.0.0.1:${port}"`);
    const leaf = await start('edge', `remotes: [{ url: "nats://127.0.0.1:${port}" }]`);
    const client = await openClient(leaf);
    await until(() => client.request('$JS.hub.API.INFO'));
    return { hub, leaf, onLeaf: { bus: { servers: leaf.url } } };
  }

  test('is refused, and shares the table once it names the domain of the hub', async () => {
    const { hub, onLeaf } = await openHubAndLeaf();
    const fleet = createFleet(hub);
    const first = await fleet.join();
    const { call } = await fleet.openCaller(onLeaf.bus);
    await until(() => call(0));
    await expect(fleet.join(onLeaf)).rejects.toMatchObject(
      mistake(/of its own server, and another in .* of domain hub,.*balance.domain, such as "hub"/),
    );

    const second = await fleet.join({ ...onLeaf, balance: { bucket: fleet.bucket, domain: 'hub' } });
    await fleet.settled(first, second);
    expect((await call(second.service.partitions[0])).name).toBe(second.name);
    expect(second.bus.errors).toEqual([]);
  });

  test.each(['hub', 'edge'])('makes a bucket in domain %s, which counts as no cluster', async (domain) => {
    useNewServer();
    const { leaf } = await openHubAndLeaf();
    const fleet = createFleet(leaf, { balance: { domain } });
    const { bus, service } = await fleet.join();
    const { streams } = await (await openClient(leaf)).jetstreamManager({ domain });
    expect(await streams.names().next()).toEqual([`KV_${fleet.bucket}`]);
    expect([service.partitions, bus.errors]).toEqual([upTo(6), []]);
  });

  test('a domain that does not exist is named', async () => {
    await expect(createFleet(server, { balance: { domain: 'nowhere' } }).join()).rejects.toMatchObject(
      failure('NO_RESPONDERS', /domain nowhere.*balance.domain/),
    );
  });
});

describe('an instance without balance', () => {
  const mixed = (who) => mistake(`both with and without balance, and ${who} instance has no balance`);

  test('is refused beside balanced ones, which report it', async () => {
    const fleet = createFleet(server);
    const running = await fleet.join();
    await expect(fleet.join({ balance: false })).rejects.toMatchObject(mixed('this'));
    await until(() => expect(running.bus.errors).toMatchObject([mistake(/refused.*no balance/)]));
  });

  test('keeps a balanced one out until it stops', async () => {
    const fleet = createFleet(server);
    const plain = await fleet.join({ balance: false });
    await expect(fleet.join()).rejects.toMatchObject(mixed('another'));
    await plain.service.stop();
    expect((await fleet.join()).service.partitions).toEqual(upTo(6));
  });

  test('is reported if it never asked, as those of earlier releases do not', async () => {
    const fleet = createFleet(server);
    const running = await fleet.join();
    const connection = tampered(await openClient(server), (subject) => (subject.startsWith('$SRV') ? 0 : 1));
    await fleet.join({ balance: false, bus: { connection } });
    await until(() => expect(running.bus.errors).toMatchObject([mixed('another')]));
  });

  test.each([
    ['without', true, false],
    ['with', false, true],
  ])('a later one %s balance that got in unseen stops, and both report it', async (_kind, ...kinds) => {
    const fleet = createFleet(server);
    const options = (balanced) => (balanced ? {} : { balance: false });
    const first = await fleet.join(options(kinds[0]));
    let pings = 0;
    const losesFirstPing = (subject) => (subject.startsWith('$SRV') && pings++ === 0 ? 0 : 1);
    const connection = tampered(await openClient(server), losesFirstPing);
    const { bus, service } = await fleet.join({ ...options(kinds[1]), bus: { connection } });
    const reason = await service.stopped;
    expect(reason).toMatchObject(mistake(/both with and without balance.*the later, stops/));
    expect([bus.errors, service.ready]).toEqual([[reason], false]);
    await until(() => expect(first.bus.errors).toMatchObject([mixed(kinds[0] ? 'another' : 'this')]));
    expect([first.service.ready, first.service.partitions]).toEqual([true, upTo(6)]);
  });

  test('is not stopped by a ping that claims an earlier balanced one', async () => {
    const { bus, service } = await createFleet(server).join({ balance: false });
    const client = await openClient(server);
    const claim = JSON.stringify({ metadata: { 'ibus.queue': 'q', 'ibus.balance': '' }, since: 0 });
    let looks = 0;
    client.subscribe('$SRV.PING.q', {
      callback: (_error, message) => void (looks += Number(message.string() !== claim)),
    });
    await until(async () => {
      await client.request('$SRV.PING.q', claim);
      expect(looks).toBeGreaterThan(1);
    });
    expect([bus.errors, service.ready]).toEqual([[], true]);
  });

  test('may serve another queue under the same name', async () => {
    const fleet = createFleet(server, { queues: { q: 6, r: 1 } });
    await fleet.join({ name: 'shop' });
    expect((await fleet.join({ name: 'shop', queue: 'r', balance: false })).service.ready).toBe(true);
  });
});
