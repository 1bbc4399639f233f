import { createReadStream } from 'node:fs';
import { concat, of, range as rxRange, Subject, throwError } from 'rxjs';
import { expect, test } from 'vitest';
import { withStream } from '../support/sections.js';
import { aborted, drain, event, outcome, range } from '../support/streams.js';

async function* failingCursor() {
  yield* [1, 2];
  throw new Error('cursor broke');
}

test.each([
  ['source', (out) => out.sendArraySection('rows', [], failingCursor())],
  ['element', async (out) => (await out.sendArraySection('rows', [], [1, 2]), out.sendElement('', 3n))],
])('a close in a finally block does not turn a failed %s into a success', async (_what, send) => {
  const { call, host } = await withStream(async (out) => {
    try {
      await send(out);
    } finally {
      out.close();
      await new Promise(setImmediate);
    }
  });
  expect(await outcome(call())).toMatchObject({ values: [1, 2], error: { code: 'REMOTE' } });
  expect(host.errors).toHaveLength(1);
});

test('a failure that closes the stream and is then thrown is reported once', async () => {
  const { call, host } = await withStream((out) => {
    const sent = out.sendArraySection('rows', [], failingCursor());
    out.close();
    return sent;
  });
  expect((await outcome(call())).error.code).toBe('REMOTE');
  await host.close();
  expect(host.errors).toEqual([new Error('cursor broke')]);
});

test('a hot observable loses nothing while it waits for its turn', async () => {
  const { call } = await withStream((out) => {
    const [first, second] = [new Subject(), new Subject()];
    out.sendArraySection('head', [], [0]);
    out.sendArraySection('first', [], first);
    out.sendMapSection('second', [], second);
    out.objectSection('tail', [], 5);
    out.close();
    second.next(['k', 3]);
    first.next(1);
    setImmediate(() => {
      first.next(2);
      first.complete();
      setImmediate(() => (second.next(['k', 4]), second.complete()));
    });
  });
  expect(await outcome(call())).toEqual({ values: range(6) });
});

test('an observable that fails while it waits fails the stream in its turn', async () => {
  const { call } = await withStream((out) => {
    out.sendArraySection('head', [], [0]);
    out.sendArraySection(
      'rows',
      [],
      concat(
        of(1),
        throwError(() => new Error('broke')),
      ),
    );
    out.close();
  });
  expect(await outcome(call())).toMatchObject({ values: [0, 1], error: { code: 'REMOTE' } });
});

test.each([
  ['an observable', (out) => out.sendArraySection('rows', [], rxRange(0, 1e9))],
  ['many sources', (out) => range(100).forEach(() => out.sendArraySection('rows', [], []))],
])('what waits behind a source is bounded: %s', async (_what, send) => {
  const write = (out) => (out.sendArraySection('never', [], new Subject()), void send(out));
  const { call } = await withStream(write, { limits: { maxBufferedBytes: 20_000 } });
  expect((await outcome(call())).error.code).toBe('SLOW_CONSUMER');
});

test('a Node stream that fails before its turn fails the answer, not the process', async () => {
  const { call, host } = await withStream((out) => {
    const [gate, missing] = [new Subject(), createReadStream('no such file')];
    missing.on('close', () => gate.complete());
    out.sendArraySection('first', [], gate);
    return out.sendArraySection('file', [], missing);
  });
  expect((await outcome(call())).error.code).toBe('REMOTE');
  expect(host.errors).toMatchObject([{ code: 'ENOENT' }]);
});

test('a cancel gets through any number of waiting sources', async () => {
  const reason = event();
  const { call, host } = await withStream((out, { signal }) => {
    reason.resolve(aborted(signal));
    out.objectSection('head', [], 0);
    out.sendArraySection('never', [], new Subject());
    for (const index of range(20_000)) out.sendArraySection('rows', [], [index]);
  });
  const abort = new AbortController();
  const { sections } = await call({}, { signal: abort.signal });
  abort.abort();
  expect(await reason).toMatchObject({ code: 'NO_CONSUMER' });
  expect([(await drain(sections)).values, host.errors]).toEqual([[0], []]);
});

test('a producer that is slow between its sends gives way after each', async () => {
  const turns = event();
  const { call } = await withStream(async (out) => {
    const seen = [];
    let turn = 0;
    out.startArraySection('rows');
    for (const index of range(5)) {
      setImmediate(() => turn++);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
      await out.sendElement('', index);
      seen.push(turn);
    }
    out.close();
    turns.resolve(seen);
  });
  await outcome(call());
  expect((await turns).slice(1)).toEqual([2, 3, 4, 5]);
});
