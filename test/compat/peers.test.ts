// A release and the current build call each other on the bus, each on a connection of its own.
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { sharedServer } from '../support/harness.js';
import {
  aborted,
  counting,
  drain,
  event,
  firstElements,
  outcome,
  range,
  streaming,
  take,
} from '../support/streams.js';
import { bothWays, BUILDS, EVERY_RELEASE, openBusOf } from './builds.js';

const WIRES = ['trailing', 'leading'];
const MAX_PAYLOAD = 64 * 1024;
const WINDOW = 8192;

const server = sharedServer({ config: `max_payload: ${MAX_PAYLOAD}` });
const row = (index) => String(index).padEnd(98);
const large = Buffer.from(range(5 * MAX_PAYLOAD).map((index) => index % 251));

const openBus = (build, options?) =>
  openBusOf(build, { servers: server.url, queues: { q: 2 }, limits: { windowBytes: WINDOW }, ...options });

/** Serves queue `q`, and gives the resources that the handler is run for. */
async function serveRecording(build, options) {
  const handled = [];
  const host = await openBus(build, options);
  await host.serve({
    queue: 'q',
    handler: (_ctx, sender, { resource }) => sender.sendJson(handled.push(resource)),
  });
  return handled;
}

describe.each(bothWays(EVERY_RELEASE))('%s calls %s', (callerBuild, hostBuild) => {
  const { StatusError } = BUILDS[hostBuild];

  describe.each(WIRES)('on the %s wire', (wire) => {
    describe.each(['extended', 'plain caller', 'plain handler'])('%s', (mode) => {
      const extended = mode === 'extended';

      /** `handler` has partition 0. Partition 1 answers at once. */
      async function pair(handler) {
        const caller = await openBus(callerBuild, { wire, extended: mode !== 'plain caller' });
        const host = await openBus(hostBuild, { wire, extended: mode !== 'plain handler' });
        await host.serve({
          queue: 'q',
          handler: (ctx, sender, request) =>
            ctx.partition ? sender.sendJson(0) : handler(ctx, sender, request),
        });
        const call = (request?, options?) => caller.sendRequest2({ queueId: 'q', ...request }, options);
        return { host, call };
      }

      test('a request and its response arrive as sent', async () => {
        let seen;
        const { call } = await pair((_ctx, sender, request) => {
          seen = request;
          sender.sendResponse({ statusCode: 201, contentType: 'text/x', data: request.body });
        });
        const fields = {
          wsid: 2n ** 62n,
          method: 'PUT',
          resource: 'é/1',
          header: { A: ['1', '2'] },
          query: { b: ['3'] },
          attachments: { c: '4' },
        };
        const { response } = await call({ ...fields, body: 'body', extra: { App: 5 } });
        expect(seen).toMatchObject(fields);
        expect(seen.extra).toEqual({ App: 5 });
        expect([response.statusCode, response.contentType, response.text()]).toEqual([201, 'text/x', 'body']);
      });

      test('sections of every kind arrive, many windows long', async () => {
        const { call, host } = await pair(async (_ctx, sender) => {
          const out = sender.sendParallelResponse2();
          await out.objectSection('head', ['a', 'b'], { total: 1000 });
          await out.sendArraySection('rows', [], range(1000));
          await out.sendMapSection('index', ['c'], [['k', 'v']]);
          out.close();
        });
        const read = (element) => {
          const { kind, type, path } = element.section;
          return [kind, type, path, element.name, element.json()];
        };
        expect(await outcome(call(), read)).toEqual({
          values: [
            ['object', 'head', ['a', 'b'], '', { total: 1000 }],
            ...range(1000).map((value) => ['array', 'rows', [], '', value]),
            ['map', 'index', ['c'], 'k', 'v'],
          ],
        });
        expect(host.errors).toEqual([]);
      });

      test('an empty stream ends', async () => {
        const { call } = await pair((_ctx, sender) => sender.sendParallelResponse2().close());
        expect(await drain((await call()).sections)).toEqual({ values: [] });
      });

      test(`an element or a response over max_payload ${extended ? 'arrives' : 'fails loudly'}`, async () => {
        const { call } = await pair((ctx, sender, request) =>
          request.resource === 'response'
            ? sender.sendResponse({ statusCode: 200, data: large })
            : streaming(() => [large, large])(ctx, sender, request),
        );
        const elements = await outcome(call(), ({ data }) => large.equals(data));
        expect(elements).toMatchObject(
          extended ? { values: [true, true], error: undefined } : { values: [], error: { code: 'REMOTE' } },
        );
        const { response } = await call({ resource: 'response' });
        expect([response.statusCode, large.equals(response.data)]).toEqual([extended ? 200 : 500, extended]);
      });

      test('errors arrive, before a stream and after its elements', async () => {
        const { call } = await pair(async (_ctx, sender, { resource }) => {
          if (resource === 'bug') throw new Error('secret');
          if (resource === 'late') await sender.sendParallelResponse2().sendArraySection('rows', [], [1, 2]);
          throw new StatusError(409, 'taken');
        });
        const answer = async (resource) => {
          const { response } = await call({ resource });
          return [response.statusCode, response.text()];
        };
        expect(await answer('early')).toEqual([409, 'taken']);
        expect(await answer('bug')).toEqual([500, 'internal error']);
        const { values, error } = await outcome(call({ resource: 'late' }));
        expect([values, error.code, error.message]).toEqual([[1, 2], 'REMOTE', 'taken']);
        expect(error.status).toBe(extended ? 409 : undefined);
      });

      // The plain trailing wire has no way back to the handler.
      if (!extended && wire === 'trailing') return;

      test('a paused reader holds the handler, which then goes on', async () => {
        let produced = 0;
        const { call } = await pair(streaming(() => counting((index) => row((produced = index)))));
        const elements = await firstElements((await call()).sections);
        for (let still = 0; still < 5 && produced < 1000;) {
          const before = produced;
          await call({ wsid: 1 });
          still = produced === before ? still + 1 : 0;
        }
        expect(produced).toBeLessThan(1000);
        expect(await take(elements, 2000)).toEqual(range(2000).map(row));
      });

      test('a cancel reaches the handler', async () => {
        const left = event();
        const { call } = await pair(streaming((ctx) => (left.resolve(aborted(ctx.signal)), counting())));
        const abort = new AbortController();
        const { error } = await outcome(call({}, { signal: abort.signal }), () => abort.abort());
        expect([error.code, (await left).code]).toEqual(['CANCELLED', 'NO_CONSUMER']);
      });

      if (!extended) return;

      test('a cancel reaches a handler that has not answered yet', async () => {
        const started = event();
        const { call } = await pair((ctx) => (started.resolve(ctx), aborted(ctx.signal)));
        const abort = new AbortController();
        const result = outcome(call({}, { signal: abort.signal }));
        const { signal } = await started;
        abort.abort();
        expect([(await result).error.code, (await aborted(signal)).code]).toEqual([
          'CANCELLED',
          'NO_CONSUMER',
        ]);
      });
    });
  });
});

test('none takes another for dead while a handler thinks, a stream is quiet or a reader pauses', async () => {
  const later = event();
  const handler = async (ctx, sender, request) => {
    if (request.resource === 'never') return;
    if (request.resource === 'thinks') await later;
    await streaming(async function* () {
      yield 0;
      if (request.resource === 'quiet') await later;
      yield* range(999, 1);
    })(ctx, sender, request);
  };
  const queueOf = (build) => `of-${build.replace('.', '-')}`;
  const queues = Object.fromEntries(Object.keys(BUILDS).map((build) => [queueOf(build), 1]));
  const buses = {};
  for (const build in BUILDS) {
    buses[build] = await openBus(build, { queues });
    await buses[build].serve({ queue: queueOf(build), handler, concurrency: 8 });
  }
  const calls = bothWays(EVERY_RELEASE).flatMap(([from, to]) =>
    ['thinks', 'quiet', 'paused'].map((resource) =>
      buses[from].sendRequest2({ queueId: queueOf(to), resource }, Infinity),
    ),
  );
  const outlasting = buses.current.sendRequest2({ queueId: queueOf('current'), resource: 'never' }, 8000);
  await expect(outlasting).rejects.toMatchObject({ code: 'TIMEOUT' });
  later.resolve();
  for (const call of calls) expect(await outcome(call)).toEqual({ values: range(1000) });
});

describe.each(WIRES)('on the %s wire', (wire) => {
  test.each(Object.keys(BUILDS))('a queue group of all builds serves a caller of %s', async (build) => {
    for (const member in BUILDS) {
      const host = await openBus(member, { wire });
      await host.serve({ queue: 'q', handler: streaming(() => [member, ...range(300)]), concurrency: 60 });
    }
    const caller = await openBus(build, { wire });
    const results = await Promise.all(range(60).map(() => outcome(caller.sendRequest2({ queueId: 'q' }))));
    for (const result of results) expect(result).toEqual({ values: [expect.any(String), ...range(300)] });
    expect(new Set(results.map(({ values }) => values[0]))).toEqual(new Set(Object.keys(BUILDS)));
  });

  describe.each([true, false])('1.0, with extended: %s', (extended) => {
    test.each([
      ['a large body', { body: large }, 'TOO_LARGE', /max_payload/],
      ['an upload', { upload: [large] }, 'NO_RESPONDERS', /upload/],
      ['an empty upload', { upload: [] }, 'NO_RESPONDERS', /upload/],
    ])('cannot take %s, and never runs its handler', async (_name, fields, code, cause) => {
      const handled = await serveRecording('1.0', { wire, extended });
      const caller = await openBus('current', { wire });
      const error = { code, message: expect.stringMatching(cause) };
      await expect(caller.sendRequest2({ queueId: 'q', ...fields })).rejects.toMatchObject(error);
      await caller.sendRequest2({ queueId: 'q', resource: 'ordinary' });
      expect(handled).toEqual(['ordinary']);
    });
  });

  test('in a queue group with 1.0, uploads and large bodies all go to the current build', async () => {
    const handled = await serveRecording('1.0', { wire });
    const host = await openBus('current', { wire });
    await host.serve({
      queue: 'q',
      handler: async (_ctx, sender, { upload, body }) =>
        sender.sendJson(large.equals(upload ? await buffer(upload) : body)),
    });
    const caller = await openBus('current', { wire });
    for (const fields of range(10).flatMap(() => [{ body: large }, { upload: [large] }]))
      expect((await caller.sendRequest2({ queueId: 'q', ...fields })).response.json()).toBe(true);
    expect(handled).toEqual([]);
  });

  test('headers on an answer do not trouble a 1.0 caller, and a 1.0 handler sends none', async () => {
    const headers = { etag: '1' };
    const queues = { release: 1, current: 1 };
    const [release, current] = [
      await openBus('1.0', { wire, queues }),
      await openBus('current', { wire, queues }),
    ];
    await release.serve({ queue: 'release', handler: (_ctx, sender) => sender.sendJson(1) });
    await current.serve({
      queue: 'current',
      handler: (_ctx, sender, { resource }) =>
        resource === 'stream'
          ? sender.stream((out) => out.objectSection('a', [], 1), { headers })
          : sender.sendResponse({ statusCode: 200, data: 'text', headers }),
    });
    expect((await release.sendRequest2({ queueId: 'current' })).response.text()).toBe('text');
    expect(await outcome(release.sendRequest2({ queueId: 'current', resource: 'stream' }))).toEqual({
      values: [1],
    });
    expect([...(await current.sendRequest2({ queueId: 'release' })).headers]).toEqual([]);
  });
});
