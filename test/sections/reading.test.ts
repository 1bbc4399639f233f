import { getEventListeners } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  concatMap,
  config,
  filter,
  firstValueFrom,
  isObservable,
  lastValueFrom,
  map,
  share,
  take,
  toArray,
} from 'rxjs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { CONNECTION_KINDS, MODES, openPair, sharedServer } from '../support/harness.js';
import {
  aborted,
  counting,
  drain,
  event,
  firstElements,
  outcome,
  range,
  streaming,
} from '../support/streams.js';

const server = sharedServer();

const values = (sections) =>
  sections.pipe(
    concatMap((s) => s.elements),
    map((e) => e.json()),
    toArray(),
  );

/** Sections `a`, `b` and `c` of `count` numbers each, counting on. */
const threeSections = (count) => async (_ctx, sender) => {
  const out = sender.sendParallelResponse2();
  for (const [index, type] of ['a', 'b', 'c'].entries())
    await out.sendArraySection(type, [], range(count, index * count));
  out.close();
};

describe.each(Object.keys(CONNECTION_KINDS))('over %s', (kind) => {
  describe.each(Object.keys(MODES))('reading a stream, %s', (mode) => {
    const pair = async (handler, options = {}) =>
      openPair(await CONNECTION_KINDS[kind](server), handler, { ...MODES[mode], ...options });
    const smallWindow = { limits: { windowBytes: 4096 } };

    test('sections and elements have their shape', async () => {
      const { call } = await pair(async (_ctx, sender) => {
        const out = sender.sendParallelResponse2();
        await out.objectSection('head', ['x', 'y'], { total: 2 });
        await out.sendMapSection('index', [], new Map([['k', Buffer.from('\ufefftext')]]));
        out.close();
      });
      const { response, sections } = await call();
      expect(response).toBeUndefined();
      expect(isObservable(sections)).toBe(true);
      const [head, index] = await lastValueFrom(sections.pipe(toArray()));
      expect(head).toMatchObject({ kind: 'object', type: 'head', path: ['x', 'y'] });
      expect(head.value.json()).toEqual({ total: 2 });
      expect(await firstValueFrom(head.elements)).toBe(head.value);
      const entry = await firstValueFrom(index.elements);
      expect([entry.section, entry.name, entry.text()]).toEqual([index, 'k', '\ufefftext']);
      expect(entry.data).toEqual(new TextEncoder().encode('\ufefftext'));
      expect(() => entry.json()).toThrow(expect.objectContaining({ code: 'MALFORMED' }));
    });

    const readers = {
      concatMap: (sections) => lastValueFrom(values(sections)),
      'for await': async (sections) => (await drain(sections)).values,
      'an await before each section': (sections) =>
        lastValueFrom(values(sections.pipe(concatMap((section) => nextTurn(section))))),
      'toArray first': async (sections) =>
        (await drain(await lastValueFrom(sections.pipe(toArray())))).values,
      'sections collected by a loop first': async (sections) => {
        const all = [];
        for await (const section of sections) all.push(section);
        return (await drain(all)).values;
      },
    };
    test.each(Object.keys(readers))('every element arrives, many windows long: %s', async (reader) => {
      const { call } = await pair(threeSections(500), smallWindow);
      expect(await readers[reader]((await call()).sections)).toEqual(range(1500));
    });

    test('a subscriber that comes after the end loses nothing', async () => {
      const { call, caller } = await pair(threeSections(2));
      const { sections } = await call();
      await caller.close();
      expect(await lastValueFrom(values(sections))).toEqual(range(6));
    });

    test('a huge section that nobody reads stalls nothing, and fails only its late reader', async () => {
      const { call } = await pair(threeSections(3000), {
        caller: { limits: { maxBufferedBytes: 100_000 } },
        host: smallWindow,
      });
      const { sections } = await call();
      const skipped = [];
      const wanted = sections.pipe(filter((section) => section.type === 'c' || !skipped.push(section)));
      expect(await lastValueFrom(values(wanted))).toEqual(range(3000, 6000));
      expect(await drain(skipped)).toMatchObject({ values: [], error: { code: 'SLOW_CONSUMER' } });
    });

    test('a second consumer gets ALREADY_CONSUMED, and share() is the way round', async () => {
      const { call } = await pair(threeSections(1));
      const { sections } = await call();
      const [section] = await lastValueFrom(sections.pipe(share(), toArray()));
      const refusal = { code: 'ALREADY_CONSUMED', message: expect.stringContaining('share()') };
      await expect(firstValueFrom(sections)).rejects.toMatchObject(refusal);
      expect(await drain([section])).toEqual({ values: [0] });
      expect((await drain([section])).error).toMatchObject(refusal);
    });

    test('an error comes after the elements, to the open section and to the sections', async () => {
      const { call } = await pair(async (_ctx, sender) => {
        const out = sender.sendParallelResponse2();
        await out.sendArraySection('rows', [], [1, 2]);
        out.close(new Error('disk full'));
      });
      const sections = (await call()).sections[Symbol.asyncIterator]();
      const error = { code: 'REMOTE', message: 'disk full' };
      expect(await drain([(await sections.next()).value])).toMatchObject({ values: [1, 2], error });
      await expect(sections.next()).rejects.toMatchObject(error);
    });

    test('take(1) then concatMap reads that section whole, as does a reader after firstValueFrom', async () => {
      const { call } = await pair(threeSections(500), smallWindow);
      expect(await lastValueFrom(values((await call()).sections.pipe(take(1))))).toEqual(range(500));
      expect(await drain([await firstValueFrom((await call()).sections)])).toEqual({ values: range(500) });
    });

    test('a section that was cut off by leaving early errors for a late reader', async () => {
      const { call } = await pair(
        streaming(async function* (ctx) {
          yield 1;
          await aborted(ctx.signal);
        }),
      );
      const section = await firstValueFrom((await call()).sections);
      await nextTurn().then(nextTurn);
      expect(await drain([section])).toMatchObject({ values: [1], error: { code: 'CANCELLED' } });
    });

    test('an abort errors the stream, with its reason as the cause', async () => {
      const { call } = await pair((_ctx, sender) => sender.sendParallelResponse2().objectSection('a', [], 1));
      const abort = new AbortController();
      const { sections } = await call({}, { signal: abort.signal });
      const abortOnFirst = (element) => (abort.abort('enough'), element.json());
      expect(await drain(sections, abortOnFirst)).toMatchObject({
        values: [1],
        error: { code: 'CANCELLED', cause: 'enough' },
      });
      expect(getEventListeners(abort.signal, 'abort')).toEqual([]);
    });

    test('the timeout ends a lively stream, and the idle timeout a stalled one', async () => {
      let sendLively;
      const { call } = await pair((_ctx, sender, { resource }) => {
        const out = sender.sendParallelResponse2();
        const send = () => out.objectSection('tick', [], 1);
        send();
        if (resource === 'lively') sendLively = send;
      });
      // Time passes only as elements come: on the real clock, a stall of the machine makes any stream idle.
      vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
      onTestFinished(() => void vi.useRealTimers());
      const tick = () => (sendLively(), vi.advanceTimersByTime(100));
      const [lively, stalled] = await Promise.all([
        outcome(call({ resource: 'lively' }, { timeout: 700, idleTimeout: 600 }), tick),
        outcome(call({}, { timeout: Infinity, idleTimeout: 300 })),
      ]);
      expect(lively.error).toMatchObject({
        code: 'TIMEOUT',
        message: 'sectioned communication is terminated: Timeout expired',
      });
      expect(stalled.error).toMatchObject({ code: 'TIMEOUT', message: 'NextMsg failed: Timeout expired' });
    });

    test('a subscriber that throws is reported the RxJS way, and the connection reads on', async () => {
      const reported = event();
      const messages = [];
      config.onUnhandledError = ({ message }) => messages.push(message) === 3 && reported.resolve(messages);
      onTestFinished(() => void (config.onUnhandledError = null));
      const { call } = await pair(threeSections(1));
      (await call()).sections.subscribe(() => {
        throw new Error('mine');
      });
      expect(await reported).toEqual(['mine', 'mine', 'mine']);
      expect(await outcome(call())).toEqual({ values: [0, 1, 2] });
    });

    if (mode !== 'trailing')
      test('leaving early reaches the handler and finalises its source once', async () => {
        const finalised = [];
        const ended = event();
        const { call, host } = await pair(
          streaming(function* (ctx) {
            try {
              yield* counting();
            } finally {
              finalised.push(ctx.signal);
              ended.resolve();
            }
          }),
        );
        const elements = (await call()).sections.pipe(concatMap((section) => section.elements));
        expect(
          await lastValueFrom(
            elements.pipe(
              take(3),
              map((element) => element.json()),
              toArray(),
            ),
          ),
        ).toEqual([0, 1, 2]);
        await ended;
        expect(await aborted(finalised[0])).toMatchObject({ code: 'NO_CONSUMER' });
        await host.close();
        expect(finalised).toHaveLength(1);
        expect(host.errors).toEqual([]);
      });

    if (mode === 'trailing')
      test('without flow control, a reader that falls behind gets SLOW_CONSUMER', async () => {
        const { call, host, caller } = await pair(
          streaming(() => range(5000)),
          { caller: { limits: { maxBufferedBytes: 20_000 } } },
        );
        const elements = await firstElements((await call()).sections);
        await host.close();
        await caller.close();
        const { values: prefix, error } = await drain([{ elements }]);
        expect(error.code).toBe('SLOW_CONSUMER');
        expect(prefix.length).toBeGreaterThan(100);
        expect(prefix).toEqual(range(prefix.length));
      });
  });
});
