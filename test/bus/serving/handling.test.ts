import { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Observable, of, range as rxRange, throwError, concat } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { StatusError } from '../../../src/index.js';
import { CONNECTION_KINDS, MODES, openPair, sharedServer } from '../../support/harness.js';
import { aborted, counting, drain, event, outcome, range, streaming } from '../../support/streams.js';

const server = sharedServer();

describe.each(Object.keys(CONNECTION_KINDS))('over %s', (kind) => {
  describe.each(Object.keys(MODES))('handling, %s', (mode) => {
    const pair = async (handler, options = {}) =>
      openPair(await CONNECTION_KINDS[kind](server), handler, { ...MODES[mode], ...options });
    const withStream = (write, options?) =>
      pair((ctx, sender) => write(sender.sendParallelResponse2(), ctx), options);

    test('the handler gets the whole request, and the caller the whole response', async () => {
      const seen = event();
      const { call } = await pair((ctx, sender, request) => {
        seen.resolve({ ...request, partition: ctx.partition, json: request.json() });
        return sender.sendResponse({ statusCode: 500, contentType: 'a/b', data: '\ufeff1' });
      });
      const request = {
        wsid: 7,
        method: 'PUT',
        resource: 'r',
        query: { a: ['1', '2'] },
        attachments: { s: '1' },
        extra: { Host: 'h' },
      };
      const { response, sections } = await call({ ...request, header: { A: 'b' }, body: '[1]' });
      expect(await seen).toEqual({
        ...request,
        queueId: 'q',
        wsid: 7n,
        partitionNumber: 3,
        partition: 3,
        header: { A: ['b'] },
        body: new TextEncoder().encode('[1]'),
        json: [1],
      });
      expect(sections).toBeUndefined();
      expect([response.statusCode, response.contentType, response.text(), response.json()]).toEqual([
        500,
        'a/b',
        '\ufeff1',
        1,
      ]);
    });

    test.each([1, 3])('a partition runs in arrival order, %i at a time', async (concurrency) => {
      const started = [];
      let running = 0;
      let most = 0;
      const handler = async (_ctx, sender, request) => {
        started.push(request.json());
        most = Math.max(most, ++running);
        await nextTurn();
        running--;
        await sender.sendJson(request.json());
      };
      const { call } = await pair(handler, { serve: { concurrency } });
      const results = await Promise.all(range(30).map((index) => call({ body: String(index) })));
      expect(results.map(({ response }) => response.json())).toEqual(range(30));
      expect([started, most]).toEqual([range(30), concurrency]);
    });

    test('neither an open stream nor a late answer holds up the partition', async () => {
      const last = event();
      const { call } = await pair(async (_ctx, sender, { resource }) => {
        if (resource === 'late') return void last.then(() => sender.sendJson('late'));
        if (resource === 'last') return last.resolve(void sender.sendJson('last'));
        const out = sender.sendParallelResponse2();
        await last;
        out.close();
      });
      const [stream, late] = await Promise.all(
        ['stream', 'late', 'last'].map((resource) => call({ resource })),
      );
      expect(await drain(stream.sections)).toEqual({ values: [] });
      expect(late.response.json()).toBe('late');
    });

    test.each([
      ['count', { maxBacklog: 2 }],
      ['bytes', { maxBufferedBytes: 30_000 }],
    ])('a backlog full by %s answers 503, and recovers', async (_by, limits) => {
      const gate = event();
      const { call } = await pair((_ctx, sender) => gate.then(() => sender.sendJson(1)), {
        host: { limits },
      });
      const calls = range(4).map(() =>
        call({ body: new Uint8Array(9000) }).then(({ response }) => response.statusCode),
      );
      expect(await calls[3]).toBe(503);
      gate.resolve();
      expect(await Promise.all(calls)).toEqual([200, 200, 200, 503]);
      expect((await call()).response.statusCode).toBe(200);
    });

    test('only a StatusError shows its text; other throws go to onError', async () => {
      const { call, host } = await pair((_ctx, _sender, request) => {
        if (request.resource === 'status') throw new StatusError(404, 'no such thing');
        if (request.resource === 'sync') throw new Error('secret');
        if (request.resource === 'json') return request.json();
        return Promise.reject(undefined);
      });
      const answer = async (resource) =>
        call({ resource }).then(({ response }) => [response.statusCode, response.text()]);
      expect(await answer('status')).toEqual([404, 'no such thing']);
      expect(await answer('sync')).toEqual([500, 'internal error']);
      expect(await answer('async')).toEqual([500, 'internal error']);
      expect(await answer('json')).toEqual([400, expect.stringContaining('not JSON')]);
      expect(host.errors).toEqual([new Error('secret'), undefined]);
    });

    test.each([
      [new Error('secret'), 'internal error', undefined],
      [new StatusError(409, 'locked'), 'locked', 409],
    ])('a throw closes an open stream after its elements: %s', async (thrown, message, status) => {
      const { call, host } = await withStream(async (out) => {
        await out.sendArraySection('rows', [], [1]);
        throw thrown;
      });
      const { values, error } = await outcome(call());
      expect([values, error.code, error.message]).toEqual([[1], 'REMOTE', message]);
      expect(error.status).toBe(mode === 'extended' ? status : undefined);
      expect(host.errors).toEqual(status ? [] : [thrown]);
    });

    test('an error without text is still an error', async () => {
      const { call } = await withStream((out) => out.close(new Error()));
      expect((await outcome(call())).error.code).toBe('REMOTE');
    });

    test('sends keep their order without await, and are not changed by what happens to their values', async () => {
      const { call } = await withStream(
        (out) => {
          const bytes = Buffer.from('5');
          const row = { n: 6 };
          out.objectSection('a', [], 1);
          out.sendArraySection('b', [], Readable.from([2, 3]));
          out.sendArraySection('c', [], of(4));
          out.sendElement('', bytes);
          out.startMapSection('d');
          out.sendElement('k', row);
          out.sendElement('large', 'x'.repeat(900_000));
          out.close();
          out.sendElement('after', 8);
          bytes.fill('9');
          row.n = 9;
        },
        { limits: { windowBytes: 1024 } },
      );
      expect(await outcome(call())).toEqual({ values: [1, 2, 3, 4, 5, { n: 6 }, 'x'.repeat(900_000)] });
    });

    test('a handler that catches a refused send may carry on', async () => {
      const codes = [];
      const { call, host } = await withStream(async (out) => {
        const attempt = (send) => send.catch((error) => codes.push(error.code));
        await attempt(out.sendElement('', 1));
        await attempt(out.sendArraySection('a', [], 'text'));
        await attempt(out.sendMapSection('a', [], [1]));
        await attempt(out.objectSection('t'.repeat(256), [], 1));
        out.startMapSection('m');
        await attempt(out.sendElement('n'.repeat(256), 1));
        await attempt(out.sendElement('k', 1n));
        await attempt(out.sendElement('k', () => {}));
        await out.sendElement('k', 'fine');
        out.close();
      });
      expect(await outcome(call())).toEqual({ values: ['fine'] });
      expect(codes).toEqual(Array(7).fill('INVALID_ARGUMENT'));
      expect(host.errors).toEqual([]);
    });

    test.each([
      [
        'an element',
        (out) => (
          out.sendArraySection('a', [], [1]),
          out.sendElement('', 2n),
          out.sendElement('', 3),
          out.close()
        ),
      ],
      [
        'a source',
        (out) => (
          out.sendArraySection(
            'a',
            [],
            concat(
              of(1),
              throwError(() => new Error('x')),
            ),
          ),
          out.close()
        ),
      ],
      ['a source, with no close', (out) => void out.sendArraySection('a', [], [1, 2n])],
    ])('a failed send that nobody catches fails the stream: %s', async (_name, write) => {
      const { call, host } = await withStream(write);
      expect(await outcome(call())).toMatchObject({ values: [1], error: { code: 'REMOTE' } });
      expect(host.errors).toHaveLength(1);
    });

    test.each([{ statusCode: 70_000 }, { statusCode: 200, body: 'x' }])(
      'the bad response %j that nobody awaits gives 500',
      async (bad) => {
        const { call, host } = await pair((_ctx, sender) => void sender.sendResponse(bad));
        expect((await call()).response.statusCode).toBe(500);
        expect(host.errors).toMatchObject([{ code: 'INVALID_ARGUMENT' }]);
      },
    );

    test('a response wins over a stream that has sent nothing', async () => {
      const { call } = await pair((_ctx, sender) => {
        const out = sender.sendParallelResponse2();
        sender.sendJson('gone', 410);
        out.objectSection('a', [], 1);
        out.close();
      });
      expect((await call()).response.statusCode).toBe(410);
    });

    test.each([1, null])('a tight loop that sends %s lets timers run', async (value) => {
      const { call } = await withStream(
        async (out) => {
          let fired = false;
          setTimeout(() => (fired = true), 1);
          out.startArraySection('rows');
          while (!fired) await out.sendElement('', value);
          out.close();
        },
        { limits: { windowBytes: 1 << 26 } },
      );
      expect((await outcome(call())).error).toBeUndefined();
    });

    test('an observable that outruns the reader is stopped with SLOW_CONSUMER, after what was buffered', async () => {
      const { call, host } = await pair(
        streaming(() => rxRange(0, 1e9)),
        { host: { limits: { windowBytes: 4096, maxBufferedBytes: 20_000 } } },
      );
      const { values, error } = await outcome(call());
      expect(error).toMatchObject({
        code: mode === 'extended' ? 'SLOW_CONSUMER' : 'REMOTE',
        message: expect.stringContaining('maxBufferedBytes'),
      });
      expect(values.length).toBeGreaterThan(100);
      expect(values).toEqual(range(values.length));
      expect(host.errors).toMatchObject([{ code: 'SLOW_CONSUMER' }]);
    });

    if (mode !== 'trailing')
      test('when the caller has gone, sends reject and waiting sources are finalised', async () => {
        const unsubscribed = event();
        const codes = event();
        const queued = new Readable({ read() {} });
        const { call, host } = await withStream(async (out) => {
          const silent = new Observable((subscriber) => (subscriber.next(1), unsubscribed.resolve));
          const sends = [
            out.sendArraySection('a', [], silent),
            out.sendArraySection('b', [], queued),
            out.sendElement('', 1),
          ];
          await Promise.allSettled(sends);
          sends.push(out.sendElement('', 1), out.sendArraySection('c', [], counting()));
          codes.resolve((await Promise.allSettled(sends)).map(({ reason }) => reason?.code));
          await sends[0];
        });
        const abort = new AbortController();
        await call({}, { signal: abort.signal });
        abort.abort();
        await unsubscribed;
        expect(await codes).toEqual(Array(5).fill('NO_CONSUMER'));
        expect(queued.destroyed).toBe(true);
        await host.close();
        expect(host.errors).toEqual([]);
      });

    if (mode === 'extended')
      test('the deadline reaches the handler, and an expired request is not run', async () => {
        const ran = [];
        const expired = event();
        const { call, host } = await pair(async (ctx, sender, { resource }) => {
          ran.push(resource);
          if (resource !== 'slow') return sender.sendJson(ctx.deadline ?? 'none');
          expired.resolve(await aborted(ctx.signal));
          ctx.signal.throwIfAborted();
        });
        const waits = [call({ resource: 'slow' }, 600), call({ resource: 'stale' }, 50)].map(outcome);
        for (const { error } of await Promise.all(waits))
          expect(error.message).toBe('NextMsg failed: Timeout expired');
        expect(await expired).toMatchObject({ code: 'TIMEOUT' });
        const before = Date.now();
        const deadline = (await call({ resource: 'timed' }, 60_000)).response.json();
        expect(deadline).toBeGreaterThanOrEqual(before + 59_990);
        expect(deadline).toBeLessThanOrEqual(Date.now() + 60_010);
        expect((await call({ resource: 'endless' }, Infinity)).response.json()).toBe('none');
        expect(ran).toEqual(['slow', 'timed', 'endless']);
        expect(host.errors).toEqual([]);
      });
  });
});
