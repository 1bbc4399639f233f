// Whichever message is dropped, and whenever a peer dies, a call with default options ends: rightly, or with an error.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { stream, unary } from '../../src/contract/index.js';
import { range } from '../support/streams.js';
import { delay, openScripted, pass, timed, useFakeClock } from './fake-clock.js';

useFakeClock();

const ROWS = range(12).map((id) => ({ id, note: 'x'.repeat(3000) }));
const methods = {
  place: unary(),
  get: unary({ idempotent: true }),
  store: unary({ upload: true }),
  rows: stream(),
  list: stream({ cursor: ({ id }) => id }),
};

async function* rows(_input, { cursor = -1 }) {
  for (const row of ROWS.slice(cursor + 1)) yield row.id % 4 === 0 ? await delay(700, row) : row;
}

async function all(source) {
  const items = [];
  for await (const item of source) items.push(item);
  return items;
}

const CALLS = {
  place: [(client) => client.place(), 'placed'],
  get: [(client) => client.get(), 'got'],
  store: [(client) => client.store(undefined, { upload: Buffer.alloc(40_000, 7) }), 40_000],
  rows: [(client) => all(client.rows()), ROWS],
  list: [(client) => all(client.list()), ROWS],
};

const scripts = fc.record({
  over: fc.constantFrom('the bus', 'HTTP'),
  name: fc.constantFrom(...Object.keys(CALLS)),
  extended: fc.oneof({ weight: 4, arbitrary: fc.constant(true) }, fc.constant(false)),
  fault: fc.constantFrom('drop', 'service dies', 'caller dies'),
  step: fc.nat(14),
});

test('a call ends, and its handler stops', async () => {
  const ends = new Set();
  await fc.assert(
    fc.asyncProperty(scripts, async ({ over, name, extended, fault, step }) => {
      const { client, serve, network, caller, callerLink } = await openScripted(over, methods);
      let placed = 0;
      const handlers = {
        place: () => (placed++, delay(1200, 'placed')),
        get: () => delay(1200, 'got'),
        store: async (_input, { upload }) => Buffer.concat(await all(upload)).length,
        rows,
        list: rows,
      };
      const first = await serve(handlers, {}, { extended });
      let messages = 0;
      network.loses = () => {
        if (messages++ !== step) return false;
        if (fault !== 'drop') (fault === 'service dies' ? first.link : callerLink).cut();
        return true;
      };
      const [call, expected] = CALLS[name];
      const outcome = timed(call(client), 400_000);
      const second = serve(handlers, {}, { extended });
      const { value, error } = await outcome;

      // A plain wire cannot show that a packet in the middle of a stream was lost.
      const mayBeShort = !extended && fault === 'drop' && expected === ROWS;
      if (error) expect(error.code).toMatch(/^[A-Z_]+$/);
      else if (!mayBeShort) expect(value).toEqual(expected);
      const isRepairable = extended && fault !== 'caller dies' && (name === 'get' || name === 'list');
      if (isRepairable) expect(error).toBeUndefined();
      expect(placed).toBeLessThanOrEqual(1);
      ends.add(error ? 'failed' : 'whole');

      await pass(18_000);
      for (const { host } of [first, await second]) expect((await timed(host.close())).ms).toBeLessThan(1000);
      await timed(caller.close());
    }),
    { seed: 24, numRuns: 70 },
  );
  expect([...ends].sort()).toEqual(['failed', 'whole']);
}, 120_000);
