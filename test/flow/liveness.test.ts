// Each case takes several seconds of real silence, so they wait side by side.
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { startProgram, tampered } from '../support/faults.js';
import { MODES, openBus, openClient, openPair, ownServer } from '../support/harness.js';
import { aborted, drain, event, outcome, range, streaming } from '../support/streams.js';

const LIMIT_MS = 6000;

/** What `ending` gives, or `'still waiting'` if the limit passes first. */
const withinLimit = (ending) => Promise.race([ending, delay(LIMIT_MS, 'still waiting')]);

test('each side learns within 6 s that the process of the other was killed', async () => {
  const [first, second] = await Promise.all([ownServer(), ownServer()]);
  const handlerProcess = startProgram('peer', ['handler', first.url]);
  await handlerProcess.message();
  const caller = await openBus({ servers: first.url });
  const { sections } = await caller.sendRequest2({ queueId: 'q' }, Infinity);

  const running = event();
  const host = await openBus({ servers: second.url });
  await host.serve({
    queue: 'q',
    handler(ctx, sender) {
      const out = sender.sendParallelResponse2();
      running.resolve({ out, signal: ctx.signal });
      return out.objectSection('first', [], 0);
    },
  });
  const callerProcess = startProgram('peer', ['caller', second.url]);
  await callerProcess.message();
  const { out, signal } = await running;

  handlerProcess.kill('SIGKILL');
  callerProcess.kill('SIGKILL');
  expect(await Promise.all([drain(sections), aborted(signal)].map(withinLimit))).toMatchObject([
    { values: [0], error: { code: 'PEER_LOST' } },
    { code: 'PEER_LOST' },
  ]);
  await expect(out.objectSection('second', [], 1)).rejects.toMatchObject({ code: 'NO_CONSUMER' });
  expect(host.errors).toEqual([]);
});

test('quiet handlers and paused readers outlast the silences that end other streams', async () => {
  const later = event();
  const servers = await Promise.all(range(3).map(() => ownServer()));
  const handler = async (ctx, sender, { resource }) => {
    if (resource === 'slow response') return void later.then(() => sender.sendJson('late'));
    return streaming(async function* () {
      if (resource !== 'quiet from the start') yield 0;
      if (resource !== 'paused reader') await later;
      yield* range(999, 1);
    })(ctx, sender);
  };
  const { call } = await openPair(servers[0], handler, { limits: { windowBytes: 4096 } });
  const [slow, quiet, late, paused] = ['slow response', 'quiet', 'quiet from the start', 'paused reader'].map(
    (resource) => call({ resource }, Infinity),
  );

  // The last frame of this stream, which holds its close, is lost.
  const losesClose = tampered(await openClient(servers[1]), (_subject, data) => (data.at(-5) === 1 ? 0 : 1));
  const lossy = await openPair(
    [await openClient(servers[1]), losesClose],
    streaming(() => range(1000)),
    { limits: { windowBytes: 4096 } },
  );
  const lostClose = outcome(lossy.call({}, Infinity));

  // A leading caller that never acknowledges is given as long as Go gives it.
  const leading = await openBus({ servers: servers[2].url, ...MODES.leading });
  const gaveUp = event();
  await leading.serve({
    queue: 'q',
    handler: streaming((ctx) => (gaveUp.resolve(aborted(ctx.signal)), range(1000))),
  });
  (await openClient(servers[2])).publish('q0', '{}', { reply: 'nobody' });

  const { values, error } = await lostClose;
  expect([values, error.code]).toEqual([range(values.length), 'PEER_LOST']);
  expect(await gaveUp).toMatchObject({ code: 'PEER_LOST', message: expect.stringContaining('10 s') });

  later.resolve();
  expect((await slow).response.json()).toBe('late');
  expect(await outcome(quiet)).toEqual({ values: range(1000) });
  expect(await outcome(late)).toEqual({ values: range(999, 1) });
  expect(await outcome(paused)).toEqual({ values: range(1000) });
});

test('each side learns of a killed peer before the first frame too', async () => {
  const [first, second] = await Promise.all([ownServer(), ownServer()]);
  const handlerProcess = startProgram('peer', ['handler', first.url]);
  await handlerProcess.message();
  const caller = await openBus({ servers: first.url });
  const waiting = outcome(caller.sendRequest2({ queueId: 'q', resource: 'wait' }, Infinity));
  await handlerProcess.message();
  handlerProcess.kill('SIGKILL');

  const reason = event();
  const host = await openBus({ servers: second.url });
  await host.serve({
    queue: 'q',
    async handler(ctx, sender, { resource }) {
      if (resource !== 'wait') return sender.sendJson('free');
      callerProcess.kill('SIGKILL');
      reason.resolve(await aborted(ctx.signal));
    },
  });
  const callerProcess = startProgram('peer', ['caller', second.url, 'wait']);

  expect([(await waiting).error.code, (await reason).code]).toEqual(['PEER_LOST', 'PEER_LOST']);
  expect((await host.sendRequest2({ queueId: 'q' })).response.json()).toBe('free');
});
