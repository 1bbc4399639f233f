import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createMemoryConnection } from '../../src/testing.js';
import { sharedServer } from '../support/harness.js';
import { collect, openStock, serialOf, stalling } from '../support/nrpc.js';
import { event, range } from '../support/streams.js';

const server = sharedServer();
const inMemory = () => Array(2).fill(createMemoryConnection());

/** `step` blocks for 2 ms. `longestRun` is the most steps that came without a turn of the event loop. */
function busyWork() {
  const work = { longestRun: 0, step };
  let run = 0;
  let turn = setImmediate(function next() {
    run = 0;
    turn = setImmediate(next);
  });
  onTestFinished(() => clearImmediate(turn));
  function step() {
    work.longestRun = Math.max(work.longestRun, ++run);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
    return {};
  }
  return work;
}

describe('busy code lets heartbeats through', () => {
  test.for([1, 1024])('in a burst of calls at concurrency %i', async (concurrency) => {
    const work = busyWork();
    const serve = { concurrency, maxWaitMs: Infinity };
    const { stock } = await openStock(inMemory(), { getItem: work.step }, { serve });
    await Promise.all(range(200).map(() => stock.getItem({})));
    expect(work.longestRun).toBeLessThan(80);
  });

  test('in the sources of many streams', async () => {
    const work = busyWork();
    const { stock } = await openStock(inMemory(), {
      *listItems() {
        yield work.step();
        yield work.step();
      },
    });
    const results = await Promise.all(range(150).map(() => collect(stock.listItems({}), serialOf)));
    expect(results).toEqual(Array(150).fill({ values: [0, 0] }));
    expect(work.longestRun).toBeLessThan(80);
  });

  test.for([
    ['for await', collect],
    ['a subscriber', (stream, step) => stream.forEach(step)],
  ])('in %s', async ([, read]) => {
    const work = busyWork();
    const { stock } = await openStock(inMemory(), { listItems: () => Array(200).fill({}), ping() {} });
    const stream = stock.listItems({});
    await stock.ping();
    let count = 0;
    await read(stream, () => (count++, work.step()));
    expect([count, work.longestRun < 80]).toEqual([200, true]);
  });

  test('and a call that waits only for the event loop is not refused', async () => {
    const { step } = busyWork();
    const { stock } = await openStock(
      inMemory(),
      { getItem: step },
      { serve: { maxBacklog: 0, maxWaitMs: 1 } },
    );
    expect(await Promise.all(range(100).map(() => stock.getItem({})))).toHaveLength(100);
  });
});

test('past maxStreams a stream is refused at once, until one ends', async () => {
  const seen = event();
  const host = { limits: { maxStreams: 1 } };
  const { stock } = await openStock(server, { listItems: stalling(seen), ping() {} }, { host });
  const open = () => stock.listItems({})[Symbol.asyncIterator]();
  const first = open();
  await first.next();
  await expect(open().next()).rejects.toMatchObject({
    type: 'SERVERTOOBUSY',
    message: expect.stringMatching(/maxStreams/),
  });
  await stock.ping();
  await first.return();
  await seen;
  expect((await open().next()).value.serial).toBe(1n);
});

test('what waits holds less than three times its limit', async () => {
  const limit = 2_000_000;
  const flags = ['--expose-gc', '--max-old-space-size=128', '--import', 'tsx'];
  const program = ['test/programs/nrpc-waiting.js', server.url, String(limit)];
  const { stdout } = await promisify(execFile)(process.execPath, [...flags, ...program]);
  const { ending, ...held } = JSON.parse(stdout);
  expect(ending).toBe('SLOW_CONSUMER');
  for (const kind of ['items', 'calls', 'streams']) expect(held[kind], kind).toBeLessThan(3 * limit);
}, 90_000);
