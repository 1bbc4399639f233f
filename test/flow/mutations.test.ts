// Seeded damage to the messages of version 2 costs one exchange, and nothing more.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BusError } from '../../src/index.js';
import { createMemoryConnection } from '../../src/testing.js';
import { callOf, MAX_PAYLOAD, OPTIONS, PROGRAMS } from '../support/conversations.js';
import { openPair } from '../support/harness.js';
import { aborted } from '../support/streams.js';

const damage = fc.record({
  message: fc.nat(9),
  at: fc.oneof(fc.nat(34), fc.nat(MAX_PAYLOAD)),
  how: fc.oneof(fc.constantFrom('cut', 'drop a byte', 0, 0xff, 0xe1, 0xe2), fc.nat(24)),
});

function damaged(data, { at, how }) {
  const bytes = [...data];
  const index = at % bytes.length;
  if (how === 'cut') bytes.length = index;
  else bytes.splice(index, 1, ...(typeof how === 'number' ? [how] : []));
  return Uint8Array.from(bytes);
}

test.each(Object.entries(PROGRAMS))('%s', async (_name, program) => {
  const broker = createMemoryConnection({ maxPayload: MAX_PAYLOAD });
  let plan;
  const publish = (subject, data, options) =>
    broker.publish(subject, plan && plan.message-- === 0 ? damaged(data, plan) : data, options);
  const { caller, host } = await openPair(Array(2).fill({ ...broker, publish }), program.handler, {
    ...OPTIONS,
    serve: { concurrency: 999 },
  });
  const intact = await callOf(caller, program);

  for (const each of fc.sample(damage, { seed: 2, numRuns: 150 })) {
    plan = { ...each };
    const abort = new AbortController();
    const bus = {
      sendRequest2: (request, timeout) => caller.sendRequest2(request, { timeout, signal: abort.signal }),
    };
    const result = callOf(bus, program);
    for (let turn = 0; turn < 20; turn++) await broker.flush();
    plan = undefined;
    abort.abort();
    const { error } = await result;
    if (error) expect(error.code).toMatch(/^[A-Z_]+$/);
  }

  expect(await callOf(caller, program)).toEqual(intact);
  // A request that has lost its offer has no upload, which these handlers take for granted.
  const unexpected = (error) =>
    !(error instanceof BusError) && !/not async iterable|asyncIterator/.test(error.message);
  expect([...caller.errors, ...host.errors].filter(unexpected)).toEqual([]);
});

test.each([
  ['a frame', {}],
  ['a receipt for an upload', { upload: [Buffer.from('up')] }],
])('if the first answer, %s, is garbled, the handler is still cancelled', async (_name, request) => {
  const broker = createMemoryConnection();
  const garble = (subject, _data, options) => broker.publish(subject, Uint8Array.of(0xee), options);
  let signal;
  const { call } = await openPair(
    [broker, { ...broker, publish: garble }],
    async (ctx, sender, { upload }) => {
      signal = ctx.signal;
      if (upload) await upload[Symbol.asyncIterator]().next();
      else await sender.sendParallelResponse2().objectSection('first', [], 1);
    },
  );

  await expect(call(request)).rejects.toMatchObject({ code: 'MALFORMED' });
  await aborted(signal);
  expect(signal.reason.code).toBe('NO_CONSUMER');
});
