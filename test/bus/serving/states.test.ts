import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { delay, pass, timed, useFakeClock } from '../../contract/fake-clock.js';
import { openBus } from '../../support/harness.js';
import { openNetwork } from '../../support/network.js';
import { counting, event, outcome } from '../../support/streams.js';
import { isControl } from '../../support/wire.js';

useFakeClock();

/** What may happen to one exchange. `handler` is empty until that has been called. */
const EVENTS = {
  respond: ({ handler }) => handler.sender?.sendJson('ok').catch(() => {}),
  respondInFrames: ({ handler }) =>
    handler.sender?.sendResponse({ statusCode: 200, data: 'x'.repeat(9000) }).catch(() => {}),
  open: ({ handler }) => (handler.out = handler.sender?.sendParallelResponse2()),
  send: ({ handler }) => handler.out?.objectSection('row', [], 'x'.repeat(1500)).catch(() => {}),
  sendForEver: ({ handler }) => handler.out?.sendArraySection('rows', [], handler.source()).catch(() => {}),
  close: ({ handler }) => handler.out?.close(),
  refuse: ({ handler }) => handler.sender?.refuse('busy'),
  abort: ({ handler }) => handler.sender?.abort('going'),
  handlerReturns: ({ settled }) => settled.resolve(),
  handlerThrows: ({ settled }) => settled.resolve(new Error('a bug')),
  turnComes: ({ ahead }) => ahead.resolve(),
  callerCancels: ({ leaving }) => leaving.abort(),
  callerDies: ({ callerLink }) => callerLink.cut(),
  receiptsAreLost: ({ network }) =>
    (network.loses = (...message) => isControl('receipt')(...message) || isControl('done')(...message)),
  serviceStops: ({ service }) => void service.stop({ graceMs: 500 }),
  aMoment: () => pass(10),
  aWhile: () => pass(3000),
};

const scripts = fc.record({
  wire: fc.constantFrom({}, {}, { extended: false }, { extended: false, wire: 'leading' }),
  follows: fc.constantFrom({}, {}, { body: Buffer.alloc(9000) }, { upload: [Buffer.alloc(9000)] }),
  waits: fc.boolean(),
  events: fc.array(fc.constantFrom(...Object.keys(EVENTS)), { minLength: 2, maxLength: 9 }),
});

test('in any order of events, an exchange ends once and lets go of everything', async () => {
  const ends = [];
  const onEnd = ({ request }) => ends.push(request.resource);
  subscribe('ibus:handle:end', onEnd);
  onTestFinished(() => void unsubscribe('ibus:handle:end', onEnd));

  await fc.assert(
    fc.asyncProperty(scripts, async ({ wire, follows, waits, events }) => {
      ends.length = 0;
      const network = openNetwork({ maxPayload: 4096 });
      const [callerLink, ahead, settled, leaving] = [network.link(), event(), event(), new AbortController()];
      const limits = { windowBytes: 2048, maxStreams: 1 };
      const caller = await openBus({ connection: callerLink, limits, ...wire });
      const host = await openBus({ connection: network.link(), limits, ...wire });
      const sources = { open: 0 };
      const handler = {
        async *source() {
          sources.open++;
          try {
            for (const id of counting()) yield await delay(50, id);
          } finally {
            sources.open--;
          }
        },
      };
      const service = await host.serve({
        queue: 'q',
        async handler(_ctx, sender, { resource }) {
          if (resource === 'ahead') return ahead.then(() => sender.sendJson('ok'));
          if (resource === 'next') return sender.stream((out) => out.objectSection('a', [], 1));
          handler.sender = sender;
          const error = await settled;
          if (error) throw error;
        },
      });
      if (waits) caller.sendRequest2({ queueId: 'q', resource: 'ahead' }).catch(() => {});
      const request = { queueId: 'q', resource: 'tested', ...(wire.extended !== false && follows) };
      const result = caller.sendRequest2(request, { timeout: 5000, signal: leaving.signal });
      const call = result.then((answer) => answer.sections && outcome(result)).catch(() => {});
      await pass(1);

      const scene = { network, callerLink, service, handler, ahead, settled, leaving };
      for (const name of events) {
        const done = EVENTS[name](scene);
        if (name === 'aMoment' || name === 'aWhile') await done;
      }
      ahead.resolve();
      settled.resolve();
      await pass(1);
      // A plain wire has no deadline and no cancel, so there the handler has to give up.
      if (wire.extended === false) EVENTS.abort(scene);
      await timed(call);
      await pass(12_000);

      expect(ends.filter((resource) => resource === 'tested')).toHaveLength(1);
      expect(sources.open).toBe(0);
      expect(host.errors.filter(({ message }) => /cannot go from|Cannot read/.test(message))).toEqual([]);
      // The partition's one turn, and the service's one stream, are free again.
      network.loses = () => false;
      if (!events.includes('serviceStops'))
        expect(await outcome(host.sendRequest2({ queueId: 'q', resource: 'next' }))).toEqual({ values: [1] });
      expect((await timed(host.close())).ms).toBeLessThan(100);
      await timed(caller.close({ graceMs: 0 }));
    }),
    { seed: 23, numRuns: 300 },
  );
}, 120_000);
