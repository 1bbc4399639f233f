import { describe, expect, test } from 'vitest';
import { tampered } from '../support/faults.js';
import { MODES, openBus, openClient, openPair, ownServer, sharedServer } from '../support/harness.js';
import { arrived } from '../support/services.js';
import {
  aborted,
  drain,
  event,
  firstElements,
  outcome,
  range,
  reaches,
  streaming,
  take,
} from '../support/streams.js';

const server = sharedServer();
const limits = { windowBytes: 4096 };

test('a stopping instance finishes its stream, while new calls go to the other', async () => {
  const { call, service, host } = await openPair(
    server,
    streaming(() => range(2000)),
    { limits },
  );
  const elements = await firstElements((await call()).sections);
  await take(elements, 10);
  const other = await openBus({ servers: server.url });
  await other.serve({ queue: 'q', handler: (_ctx, sender) => sender.sendJson('other') });

  let stopped = false;
  const stopping = service.stop().then(() => (stopped = true));
  // Its own bus's round trip is behind the unsubscription.
  await host.sendRequest2({ queueId: 'q' });
  for (let count = 0; count < 20; count++) expect((await call()).response.json()).toBe('other');
  expect(stopped).toBe(false);
  expect(await drain([{ elements }])).toEqual({ values: range(1990, 10) });
  await stopping;
  expect(await service.stopped).toBeUndefined();
});

test('close finishes the backlog, lets its handlers make calls, and waits for their last work', async () => {
  const gate = event();
  const finished = [];
  const { call, host } = await openPair(
    server,
    async (_ctx, sender, { resource }) => {
      await gate;
      const { response } = await host.sendRequest2({ queueId: 'next', resource });
      await sender.sendResponse(response);
      await new Promise(setImmediate);
      finished.push(resource);
    },
    { queues: { q: 4, next: 1 } },
  );
  const next = await openBus({ servers: server.url, queues: { q: 4, next: 1 } });
  await next.serve({ queue: 'next', handler: (_ctx, sender, { resource }) => sender.sendJson(resource) });

  const calls = ['a', 'b', 'c'].map((resource) => call({ resource }));
  await call({ queueId: 'next' });
  const closing = host.close();
  gate.resolve();
  await closing;
  expect(finished).toEqual(['a', 'b', 'c']);
  expect((await Promise.all(calls)).map(({ response }) => response.json())).toEqual(['a', 'b', 'c']);
  await expect(call()).rejects.toMatchObject({ code: 'NO_RESPONDERS' });
});

describe.each(Object.keys(MODES))('after the grace period, %s', (mode) => {
  test('streams, running handlers and the backlog all end with an error', async () => {
    const signals = [];
    const running = event();
    const { call, caller, service, host } = await openPair(
      server,
      async (ctx, sender, { resource }) => {
        signals.push(ctx.signal);
        if (resource === 'stream') await sender.sendParallelResponse2().objectSection('a', [], 1);
        else running.resolve();
        throw await aborted(ctx.signal);
      },
      MODES[mode],
    );
    const stream = outcome(call({ resource: 'stream' }));
    const waiting = [call(), call()];
    await Promise.all([running, arrived({ caller })]);
    await service.stop({ graceMs: 30 });
    const message = expect.stringContaining('the service stopped');
    expect(await stream).toMatchObject({
      values: [1],
      error: { code: mode === 'extended' ? 'CLOSED' : 'REMOTE', message },
    });
    for (const { response } of await Promise.all(waiting))
      expect([response.statusCode, response.text()]).toEqual([503, message]);
    expect(signals.map(({ reason }) => reason.code)).toEqual(['CLOSED', 'CLOSED']);
    expect(host.errors).toEqual([]);
  });
});

test("a caller's close lets a stream finish, and cancels one that outlasts the grace period", async () => {
  const cancelled = event();
  const source = (ctx) => (cancelled.resolve(aborted(ctx.signal)), range(2000));
  const { call, caller } = await openPair(server, streaming(source), { limits });
  const [unread, read] = [await call(), await call()];
  const closing = caller.close({ graceMs: Infinity });
  await expect(call()).rejects.toMatchObject({ code: 'CLOSED' });
  expect(await drain(read.sections)).toEqual({ values: range(2000) });
  await Promise.all([caller.close({ graceMs: 0 }), closing]);
  expect((await drain(unread.sections)).error.code).toBe('CLOSED');
  expect(await cancelled).toMatchObject({ code: 'NO_CONSUMER' });
});

test('close waits for a requestJson within the grace period only', async () => {
  const [bus, other] = [await openBus({ servers: server.url }), await openBus({ servers: server.url })];
  const service = await other.addService({ name: 'json', version: '1.0.0' });
  await service.addEndpoint('soon', async (message) => {
    await other.requestJson('never', {}, 50).catch(() => {});
    message.respond('{"type":"t"}');
  });
  await service.addEndpoint('never', () => {});
  const [soon, never] = [bus.requestJson('soon'), bus.requestJson('never').catch(({ code }) => code)];
  const closing = bus.close();
  expect(await soon).toEqual({ type: 't' });
  await Promise.all([bus.close({ graceMs: 0 }), closing]);
  expect(await never).toBe('CLOSED');
});

test('a stop waits for a handler that has closed its stream, and aborts it after the grace period', async () => {
  const [gate, late] = [event(), event()];
  const { call, service } = await openPair(server, async (ctx, sender) => {
    sender.sendParallelResponse2().close();
    await gate;
    late.resolve(ctx.signal.reason);
  });
  await call();
  await service.stop({ graceMs: 30 });
  gate.resolve();
  expect(await late).toMatchObject({ code: 'CLOSED' });
});

test('a split response that a stop cuts off rejects the call', async () => {
  const mute = tampered(await openClient(server), (subject) => (subject.startsWith('_IBUS.') ? 0 : 1));
  const asked = event();
  const handler = (_ctx, sender) =>
    asked.resolve(sender.sendResponse({ statusCode: 200, data: new Uint8Array(5 << 20) }));
  const { call, service } = await openPair([mute, await openClient(server)], handler);
  const result = call().catch((error) => error);
  await asked;
  await service.stop({ graceMs: 0 });
  expect(await result).toMatchObject({ code: 'CLOSED' });
});

test('stop and close return while disconnected', async () => {
  const doomed = await ownServer();
  const { call, service, host, caller } = await openPair(
    doomed,
    streaming(() => range(2000)),
    { limits },
  );
  const { sections } = await call();
  await doomed.stop();
  await reaches(host, 'disconnected');
  await service.stop({ graceMs: 30 });
  await Promise.all([host.close(), caller.close({ graceMs: 30 })]);
  expect((await drain(sections)).error.code).toBe('CLOSED');
});

test('await using stops a service and closes a bus', async () => {
  const bus = await openBus({ servers: server.url });
  {
    await using scoped = bus;
    {
      await using service = await scoped.serve({ queue: 'q', handler: () => {} });
      await expect(service.stop({ graceMs: -1 })).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
    }
    await expect(bus.sendRequest2({ queueId: 'q' })).rejects.toMatchObject({ code: 'NO_RESPONDERS' });
  }
  await expect(bus.sendRequest2({ queueId: 'q' })).rejects.toMatchObject({ code: 'CLOSED' });
});

test('close waits for the clean-up of a source whose caller has left', async () => {
  const [closing, mayFinish] = [event(), event()];
  const order = [];
  const { call, host } = await openPair(
    server,
    streaming(async function* () {
      try {
        yield* range(100_000);
      } finally {
        closing.resolve();
        await mayFinish;
        order.push('cursor');
      }
    }),
    { limits },
  );
  const abort = new AbortController();
  await call({}, { signal: abort.signal });
  abort.abort();
  await closing;
  const closed = host.close().then(() => order.push('bus'));
  for (let trips = 0; trips < 10; trips++) await outcome(call({ queueId: 'q', partitionNumber: 1 }, 200));
  mayFinish.resolve();
  await closed;
  expect(order.slice(-2)).toEqual(['cursor', 'bus']);
});
