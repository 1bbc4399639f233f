import { describe, expect, test } from 'vitest';
import { readServiceError, StatusError } from '../../src/index.js';
import { openBus, openClient, ownServer, sharedServer } from '../support/harness.js';
import { discovered, echo, openService, repliesTo } from '../support/services.js';
import { event } from '../support/streams.js';

const server = sharedServer();

describe('endpoints', () => {
  test('groups nest as subject prefixes, and hand down their queue group', async () => {
    const { service, nc } = await openService(server, { queueGroup: 'top' });
    const subjectOf = (message) => message.respond(message.subject);
    const v1 = service.addGroup('v1', { queueGroup: 'mid' });
    await Promise.all([
      service.addGroup('').addEndpoint('a', subjectOf),
      v1.addEndpoint('b', subjectOf),
      v1.addGroup('*.x').addEndpoint('c', subjectOf, { subject: 'rest.>' }),
      v1.addEndpoint('d', subjectOf, { queueGroup: 'low' }),
      v1.addGroup('off', { queueGroup: false }).addEndpoint('e', subjectOf),
    ]);
    expect(service.info().endpoints.map((each) => `${each.subject} ${each.queue_group}`)).toEqual([
      'a top',
      'v1.b mid',
      'v1.*.x.rest.> mid',
      'v1.d low',
      'v1.off.e ',
    ]);
    expect((await nc.request('v1.any.x.rest.1.2')).string()).toBe('v1.any.x.rest.1.2');
  });

  test.each([
    ['by default', 1, {}, {}, {}],
    ['off for the service', 2, { queueGroup: false }, {}, {}],
    ['off for the group', 2, {}, { queueGroup: '' }, {}],
    ['off for the endpoint', 2, {}, {}, { queueGroup: false }],
    ['on again for the endpoint', 1, { queueGroup: false }, {}, { queueGroup: 'w' }],
  ])('with the queue group %s, %i of two instances answer', async (_name, count, config, group, endpoint) => {
    const { bus, service, nc } = await openService(server, config);
    for (const each of [service, await bus.addService({ name: 'calc', version: '1.2.3', ...config })])
      await each.addGroup('g', group).addEndpoint('add', echo, endpoint);
    expect(await repliesTo(nc, bus, 'g.add')).toHaveLength(count);
  });

  test('respondError sets both headers beside the data and headers of the handler', async () => {
    const { service, nc } = await openService(server);
    await service.addEndpoint('ok', (message) => message.respond('fine', { headers: { Tag: 'a' } }));
    await service.addEndpoint('bad', (message) =>
      message.respondError(409, 'two\r\nlines', Uint8Array.of(255), { headers: { Tag: 'b' } }),
    );
    const [ok, bad] = [await nc.request('ok'), await nc.request('bad')];
    expect([ok.headers.get('Tag'), readServiceError(ok)]).toEqual(['a', undefined]);
    expect([...bad.data]).toEqual([255]);
    expect(Object.fromEntries(bad.headers)).toEqual({
      Tag: ['b'],
      'Nats-Service-Error': ['two lines'],
      'Nats-Service-Error-Code': ['409'],
    });
    expect(readServiceError(bad)).toEqual({ code: 409, description: 'two lines' });
  });

  test.each([
    [
      'a StatusError',
      () => Promise.reject(new StatusError(404, 'no such sum')),
      404,
      /^no such sum$/,
      undefined,
    ],
    ['bad JSON', (message) => message.json(), 400, /not JSON/, undefined],
    ['any other throw', () => JSON.parse('secret'), 500, /^internal error$/, /secret/],
    ['a bad reply', (message) => message.respond({}), 500, /^internal/, /Uint8Array or a string/],
    ['a bad header', (message) => message.respond('', { headers: { 'a:b': '' } }), 500, /^internal/, /"a:b"/],
    ['too large a reply', (message) => message.respond('x'.repeat(2 << 20)), 500, /^internal/, /max_payload/],
  ])('%s is answered and counted once', async (_name, handler, code, shown, logged) => {
    const { bus, service, nc } = await openService(server);
    await service.addEndpoint('add', handler);
    const error = readServiceError(await nc.request('add', '{'));
    expect(error).toEqual({ code, description: expect.stringMatching(shown) });
    expect(bus.errors.map(String)).toEqual(logged ? [expect.stringMatching(logged)] : []);
    expect((await service.stats()).endpoints).toMatchObject([
      { num_requests: 1, num_errors: 1, last_error: error.description },
    ]);
  });

  test('a handler may answer after it has returned, and learns if nobody can be answered', async () => {
    const { service, nc } = await openService(server);
    const unanswerable = event();
    await service.addEndpoint('late', (message) => void setImmediate(() => message.respond('late')));
    await service.addEndpoint('notice', (message) => unanswerable.resolve(message.respond()));
    expect((await nc.request('late')).string()).toBe('late');
    nc.publish('notice');
    expect(await unanswerable).toBe(false);
  });

  test('a denied endpoint rejects, is reported, and is not listed', async () => {
    const config =
      'authorization { users: [{ user: u, password: p, permissions: { subscribe: { deny: add } } }] }';
    const { port } = await ownServer({ config });
    const bus = await openBus({ servers: `u:p@127.0.0.1:${port}` });
    const service = await bus.addService({ name: 'calc', version: '1.0.0' });
    await expect(service.addEndpoint('add', echo)).rejects.toMatchObject({ code: 'PERMISSION' });
    expect(bus.errors).toMatchObject([{ code: 'PERMISSION' }]);
    expect(service.info().endpoints).toEqual([]);
  });
});

describe('statistics', () => {
  test('times are nanoseconds, and cover what a handler awaits', async () => {
    const { service, nc } = await openService(server);
    let inside = 0;
    await service.addEndpoint('slow', async (message) => {
      const start = performance.now();
      await nc.flush();
      inside += performance.now() - start;
      message.respond();
    });
    const start = performance.now();
    for (let turn = 0; turn < 2; turn++) await nc.request('slow');
    const [stats] = (await service.stats()).endpoints;
    expect(stats.processing_time).toBeGreaterThanOrEqual(Math.floor(inside * 1e6));
    expect(stats.processing_time).toBeLessThan((performance.now() - start) * 1e6);
    expect(stats.average_processing_time).toBe(Math.round(stats.processing_time / 2));
  });

  test('reset starts afresh', async () => {
    const { service, nc } = await openService(server);
    await service.addEndpoint('bad', (message) => message.respondError(500, 'no'));
    const fresh = await service.stats();
    await nc.request('bad');
    expect((await service.stats()).endpoints).not.toEqual(fresh.endpoints);
    const now = Date.now();
    service.reset();
    const { started, endpoints } = await service.stats();
    expect(endpoints).toEqual(fresh.endpoints);
    expect(Date.parse(started)).toBeGreaterThanOrEqual(now);
  });

  test('statsHandler adds data to each endpoint, and its failure costs only that', async () => {
    const statsHandler = async ({ name }) => (name === 'a' ? { cached: 3 } : { cached: 3n });
    const { bus, service, nc } = await openService(server, { statsHandler });
    await Promise.all(['a', 'b'].map((name) => service.addEndpoint(name, echo)));
    const [{ endpoints }] = await discovered(nc, 'stats', 1);
    expect(endpoints.map(({ data }) => data)).toEqual([{ cached: 3 }, undefined]);
    expect(bus.errors).toEqual([expect.any(TypeError)]);
  });
});

describe('stop', () => {
  test('drains: what was sent is answered, and then nobody is there', async () => {
    const { service, nc } = await openService(server);
    const release = event();
    await service.addEndpoint('add', (message) => release.then(() => echo(message)));
    const replies = ['1', '2', '3'].map((text) => nc.request('add', text, { timeout: 20_000 }));
    await nc.flush();
    const reason = new Error('disk is full');
    const stopping = service.stop(reason);
    expect(() => service.addEndpoint('late', echo)).toThrow(expect.objectContaining({ code: 'CLOSED' }));
    setImmediate(release.resolve);
    await stopping;
    expect((await Promise.all(replies)).map((reply) => reply.string())).toEqual(['1', '2', '3']);
    expect(await service.stopped).toBe(reason);
    for (const subject of ['add', '$SRV.PING'])
      await expect(nc.request(subject)).rejects.toMatchObject({ code: '503' });
  });

  test('after the grace period the caller gets 503, and no second answer', async () => {
    const { service, nc } = await openService(server);
    const started = event();
    await service.addEndpoint('add', (message) => new Promise(() => started.resolve(message)));
    const reply = nc.request('add', '', { timeout: 20_000 });
    const message = await started;
    await service.stop({ graceMs: 0 });
    expect(readServiceError(await reply).code).toBe(503);
    expect(message.respond('late')).toBe(false);
    expect(await service.stopped).toBeUndefined();
  });

  test('leaves the other services of the bus running', async () => {
    const { bus, service, nc } = await openService(server);
    const other = await bus.addService({ name: 'calc', version: '1.2.3' });
    await service.stop();
    expect((await repliesTo(nc, bus, '$SRV.PING')).map((reply) => reply.json().id)).toEqual([other.id]);
  });

  test('stopped gives the error when the connection closes', async () => {
    const connection = await openClient(server);
    const service = await (await openBus({ connection })).addService({ name: 'calc', version: '1.0.0' });
    await connection.close();
    expect(await service.stopped).toMatchObject({ code: 'CLOSED' });
  });
});
