import { describe, expect, test } from 'vitest';
import { readServiceError } from '../../src/index.js';
import { openBus, ownServer, sharedServer } from '../support/harness.js';
import { discovered, echo, openService, repliesTo } from '../support/services.js';

const server = sharedServer();
const refused = expect.objectContaining({ code: 'INVALID_ARGUMENT' });

describe('discovery', () => {
  test("the nats client's own discovery reads all three verbs at all three levels", async () => {
    const before = Date.now();
    const { bus, service, nc } = await openService(server, { description: 'sums', metadata: { zone: 'a' } });
    await service.addEndpoint('add', echo, { metadata: { unit: 'cents' } });
    await bus.addService({ name: 'calc', version: '1.2.4' });
    await bus.addService({ name: 'other', version: '1.0.0' });
    await nc.request('add');

    const identity = { name: 'calc', id: service.id, version: '1.2.3', metadata: { zone: 'a' } };
    const endpoint = { name: 'add', subject: 'add', queue_group: 'q' };
    const stats = await service.stats();
    const expected = {
      ping: {},
      info: { description: 'sums', endpoints: [{ ...endpoint, metadata: { unit: 'cents' } }] },
      stats: { started: stats.started, endpoints: [{ ...stats.endpoints[0], ...endpoint, num_requests: 1 }] },
    };
    for (const [verb, fields] of Object.entries(expected)) {
      for (const [address, count] of [
        [[], 3],
        [['calc'], 2],
        [['calc', service.id], 1],
      ]) {
        expect(await discovered(nc, verb, count, ...address)).toContainEqual({
          type: `io.nats.micro.v1.${verb}_response`,
          ...identity,
          ...fields,
        });
      }
    }
    expect(service.info()).toEqual((await discovered(nc, 'info', 1, 'calc', service.id))[0]);
    expect(stats.started).toMatch(/^\d{4}-\d\d-\d\dT[\d:.]+Z$/);
    expect(Date.parse(stats.started)).toBeGreaterThanOrEqual(before);
    expect(await repliesTo(nc, bus, '$SRV.PING.calc')).toHaveLength(2);
    await expect(nc.request(`$SRV.PING.other.${service.id}`)).rejects.toMatchObject({ code: '503' });
  });

  test('apiPrefix replaces $SRV, in the case that it was given', async () => {
    const { service, nc } = await openService(server, { apiPrefix: 'Acme.srv' });
    const pings = await nc.services
      .client({ strategy: 'count', maxMessages: 1, maxWait: 9000 }, 'Acme.srv')
      .ping();
    expect((await pings[Symbol.asyncIterator]().next()).value.id).toBe(service.id);
    await expect(nc.request('$SRV.PING')).rejects.toMatchObject({ code: '503' });
  });

  test('metadata is copied and cannot be changed', async () => {
    const metadata = { zone: 'a' };
    const { service } = await openService(server, { metadata });
    await service.addEndpoint('add', echo, { metadata });
    metadata.zone = 'b';
    const info = service.info();
    for (const each of [info.metadata, info.endpoints[0].metadata]) {
      expect(each).toEqual({ zone: 'a' });
      expect(() => Object.assign(each, { zone: 'c' })).toThrow(TypeError);
    }
  });

  test('a report too large for a message tells the asker why', async () => {
    const small = await ownServer({ config: 'max_payload: 1024' });
    const { bus, service, nc } = await openService(small, { description: 'x'.repeat(1024) });
    expect(readServiceError(await nc.request('$SRV.INFO'))).toEqual({
      code: 500,
      description: expect.stringMatching(`^calc ${service.id}: .*max_payload is 1024`),
    });
    expect(bus.errors).toEqual([]);
  });
});

describe('arguments', () => {
  test.each(['0.0.0', '1.0.0-alpha.1', '1.0.0-0a.-+001.b', '10.20.30+x'])(
    'version %s is taken',
    async (version) => {
      expect((await openService(server, { version })).service.info().version).toBe(version);
    },
  );

  test('a bad configuration is refused', async () => {
    const bus = await openBus({ servers: server.url });
    const versions = ['1', '1.0', 'v1.0.0', '01.0.0', '1.0.0-01', '1.0.0-', '1.0.0+', '1x2y3', '1.0.0\n', 1];
    for (const config of [
      ...versions.map((version) => ({ version })),
      ...['', 'a.b', 'a b', 'é', '*', 'a\n', undefined].map((name) => ({ name })),
      ...[{ a: 1 }, new Map([['a', 'b']]), null].map((metadata) => ({ metadata })),
      ...[
        { queueGroup: 'a b' },
        { apiPrefix: 'a.>' },
        { statsHandler: 1 },
        { description: 1 },
        { queue: 'x' },
      ],
    ]) {
      await expect(bus.addService({ name: 'calc', version: '1.0.0', ...config })).rejects.toEqual(refused);
    }
  });

  test('a bad endpoint or group is refused, and leaves nothing behind', async () => {
    const { service } = await openService(server);
    for (const subject of ['', 'a b', 'a..b', 'a.>.b', '$SRV.PING', 7])
      expect(() => service.addEndpoint('add', echo, { subject })).toThrow(refused);
    expect(() => service.addEndpoint('a.b', echo)).toThrow(refused);
    expect(() => service.addEndpoint('add')).toThrow(refused);
    for (const name of ['>', 'a.>', 'a b', 'a.', undefined])
      expect(() => service.addGroup(name)).toThrow(refused);
    expect(service.info().endpoints).toEqual([]);
  });
});
