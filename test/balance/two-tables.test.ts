import { Buffer } from 'node:buffer';
import { describe, expect, test } from 'vitest';
import { freePort } from '../../dev/nats-cluster.js';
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
        new RegExp(`would have two holders.*bucket ${other.bucket},.*bucket ${old.bucket},.*balance.bucket`),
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

  test('two tables that began apart are reported on both sides, once', async () => {
    let apart = true;
    const join = async () =>
      createFleet(server, { balance: { leaseMs: 2000 } }).join(await withNotices(() => !apart));
    const instances = [await join(), await join()];
    apart = false;
    await until(() => expect(instances.map(({ bus }) => bus.errors.length > 0)).toEqual([true, true]));
    // Both have read their tables several times more by the end of this.
    await expect(createFleet(server).join()).rejects.toMatchObject(mistake(/would have two holders/));
    for (const { bus } of instances)
      expect(bus.errors).toMatchObject([mistake(/queue q have two holders/), mistake(/was refused/)]);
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
    await expect(fleet.join(onLeaf)).rejects.toMatchObject(mistake(/two holders.*balance.domain/));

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

  test('may serve another queue under the same name', async () => {
    const fleet = createFleet(server, { queues: { q: 6, r: 1 } });
    await fleet.join({ name: 'shop' });
    expect((await fleet.join({ name: 'shop', queue: 'r', balance: false })).service.ready).toBe(true);
  });
});
