import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { jsonEndpoint } from '../../src/index.js';
import { FAST_RECONNECT, openProxy, startProgram } from '../support/faults.js';
import { openBus, sharedServer } from '../support/harness.js';
import { openService } from '../support/services.js';
import { event, range, reaches } from '../support/streams.js';

const server = sharedServer();

function spin(ms) {
  for (const end = performance.now() + ms; performance.now() < end;);
}

test("a handler, a statsHandler and onError see neither another request's context nor the bus maker's", async () => {
  const user = new AsyncLocalStorage();
  const who = () => user.getStore() ?? 'nobody';
  const reported = event();
  const { bus, service } = await user.run('maker', async () => {
    const bus = await openBus({ servers: server.url, onError: () => reported.resolve(who()) });
    return { bus, service: await bus.addService({ name: 'who', version: '1.0.0', statsHandler: who }) };
  });
  await service.addEndpoint(
    'who',
    jsonEndpoint('who', ({ name }) => {
      if (name === 'mallory') throw new Error('refused');
      if (name) user.enterWith(name);
      return { user: who() };
    }),
  );
  const replies = await Promise.all(
    [{ name: 'alice' }, {}, { name: 'bob' }, {}].map((body) => bus.requestJson('who', body)),
  );
  expect(replies.map((reply) => reply.user)).toEqual(['alice', 'nobody', 'bob', 'nobody']);
  expect(await bus.requestJson('$SRV.STATS.who')).toMatchObject({ endpoints: [{ data: 'nobody' }] });
  await expect(bus.requestJson('who', { name: 'mallory' })).rejects.toMatchObject({ status: 500 });
  expect(await reported).toBe('nobody');
});

test('the socket of a bus holds nothing of the context that made it', async () => {
  const user = new AsyncLocalStorage();
  const proxy = await openProxy(server);
  const logins = [];
  const connectionOptions = { ...FAST_RECONNECT, authenticator: () => void logins.push(user.getStore()) };
  const bus = await user.run('maker', () => openBus({ servers: proxy.url, connectionOptions }));
  proxy.cut();
  await reaches(bus, 'disconnected');
  await reaches(bus, 'connected');
  expect(logins).toEqual([undefined, undefined]);
});

test.each(['before', 'after'])(
  'a burst of handlers that work %s an await lets the event loop turn, in order',
  async (when) => {
    const { bus, service } = await openService(server);
    const log = [];
    await service.addEndpoint('work', async (message) => {
      if (when === 'after') await null;
      if (log.length === 0) setImmediate(() => log.push('turn'));
      log.push(message.json().number);
      spin(10);
      message.respond('{"type":"done"}');
    });
    await Promise.all(range(20).map((number) => bus.requestJson('work', { number })));
    expect(log.filter((entry) => entry !== 'turn')).toEqual(range(20));
    expect(log.slice(0, 10)).toContain('turn');
  },
);

test('a flood of requests to a slow endpoint is turned away before it fills the heap', async () => {
  const program = startProgram('flooded-endpoint', [], { execArgv: ['--max-old-space-size=40'] });
  const outcome = await Promise.race([program.message(), once(program, 'exit')]);
  expect(outcome).toEqual({ codes: ['', '503'] });
});

test('a spread message keeps all that its type lists, and pins no buffer of the socket', async () => {
  const { service, nc } = await openService(server);
  await service.addEndpoint('spread', (original) => {
    const { subject, data, headers, text, json, respond, respondError } = { ...original };
    if (json() === 0) return respondError(418, 'zero');
    respond(JSON.stringify([subject, data.buffer.byteLength, headers, text()]));
  });
  expect((await nc.request('spread', '12')).json()).toEqual(['spread', 2, null, '12']);
  expect((await nc.request('spread', '0')).headers.get('Nats-Service-Error')).toBe('zero');
});

test('onError and a failed call say which subject they are about', async () => {
  const origin = event();
  const bus = await openBus({ servers: server.url, onError: (_error, from) => origin.resolve(from) });
  const service = await bus.addService({ name: 'calc', version: '1.0.0' });
  await service.addEndpoint('broken', () => Promise.reject(new Error('broken')), { subject: 'broken.*' });
  await service.addEndpoint('mute', () => {});
  for (const [subject, code, timeout] of [
    ['broken.7', 'REMOTE'],
    ['mute', 'TIMEOUT', 20],
    ['nobody', 'NO_RESPONDERS'],
  ]) {
    const error = await bus.requestJson(subject, {}, timeout).catch((thrown) => thrown);
    expect(error).toMatchObject({ code, subject });
    expect(error.elapsedMs).toBeGreaterThanOrEqual(timeout ?? 0);
  }
  expect(await origin).toEqual({ subject: 'broken.7' });
});
