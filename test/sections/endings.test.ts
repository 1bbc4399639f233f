import { PassThrough, Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import userland from 'readable-stream';
import { Observable, range, Subject, tap } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { withStream, work } from '../support/sections.js';
import { aborted, counting, event, firstElements, outcome, take } from '../support/streams.js';

const never = () => new Promise(() => {});

/** Reads one row of `source` and leaves. Gives what `log` held when the send rejected. */
async function leave(source, log, options?) {
  const rejected = event();
  const { call } = await withStream(
    (out) => out.sendArraySection('rows', [], source).catch(({ code }) => rejected.resolve([...log, code])),
    options,
  );
  const abort = new AbortController();
  await take(await firstElements((await call({}, { signal: abort.signal })).sections), 1);
  abort.abort();
  return rejected;
}

/** Each gives one row and then stays quiet, and takes its time to be `closed`. */
const QUIET = {
  'a Node stream': (closed) => quietStream(Readable, closed),
  'a stream of readable-stream': (closed) => quietStream(userland.Readable, closed),
  'a web stream': (closed) =>
    new ReadableStream({ start: (stream) => stream.enqueue(1), cancel: () => nextTurn().then(closed) }),
  'an async iterator': (closed) => {
    const rows = [1];
    const next = async () => (rows.length > 0 ? { value: rows.pop() } : never());
    return { [Symbol.asyncIterator]: () => ({ next, return: () => nextTurn().then(closed) }) };
  },
};

function quietStream(Type, closed) {
  const destroy = (error, done) => void nextTurn().then(() => (closed(), done(error)));
  const stream = new Type({ objectMode: true, read() {}, destroy });
  stream.push(1);
  return stream;
}

async function* cursor(log, rows) {
  try {
    yield* rows;
  } finally {
    await nextTurn().then(nextTurn);
    log.push('closed');
  }
}

describe('a source is finalised before its send rejects', () => {
  test.each(Object.keys(QUIET))('%s that is quiet', async (kind) => {
    const log = [];
    expect(
      await leave(
        QUIET[kind](() => void log.push('closed')),
        log,
      ),
    ).toEqual(['closed', 'NO_CONSUMER']);
  });

  test('an observable', async () => {
    const log = [];
    const source = new Observable((subscriber) => (subscriber.next(1), () => log.push('closed')));
    expect(await leave(source, log)).toEqual(['closed', 'NO_CONSUMER']);
  });

  test('a generator that waits for room', async () => {
    const log = [];
    const outcome = await leave(cursor(log, counting()), log, { limits: { windowBytes: 1024 } });
    expect(outcome).toEqual(['closed', 'NO_CONSUMER']);
  });

  test('a generator that yields a value which is refused', async () => {
    const log = [];
    const { call } = await withStream(async (out) => {
      await out.sendArraySection('rows', [], cursor(log, [1, 2n])).catch(({ code }) => log.push(code));
      out.close();
    });
    expect(await outcome(call())).toEqual({ values: [1] });
    expect(log).toEqual(['closed', 'INVALID_ARGUMENT']);
  });

  test.each(Object.keys(QUIET))('%s that waits its turn, comes too late or has a bad type', async (kind) => {
    const log = [];
    const logged = event();
    const { call } = await withStream(async (out, { signal }) => {
      const send = (type) =>
        out
          .sendArraySection(
            type,
            [],
            QUIET[kind](() => void log.push(type)),
          )
          .catch(({ code }) => log.push(code));
      await send('t'.repeat(256));
      out.objectSection('head', [], 0);
      out.sendArraySection('never', [], new Subject());
      await Promise.all([send('waiting'), aborted(signal)]);
      await send('late');
      logged.resolve();
    });
    const abort = new AbortController();
    await call({}, { signal: abort.signal });
    abort.abort();
    await logged;
    expect(log).toContain('t'.repeat(256));
    expect(log.filter((entry) => entry.length < 256).join()).toBe(
      'INVALID_ARGUMENT,waiting,NO_CONSUMER,late,NO_CONSUMER',
    );
  });

  test('unless it is stuck', async () => {
    async function* stuck() {
      yield 1;
      await never();
    }
    expect(await leave(stuck(), [])).toEqual(['NO_CONSUMER']);
  });
});

describe.each([
  ['Node', PassThrough],
  ['readable-stream', userland.PassThrough],
])('a stream of %s', (_name, Type) => {
  test.each([
    ['fails', 'before its turn', new Error('broke')],
    ['fails', 'while it is read', new Error('broke')],
    ['is destroyed', 'before its turn', undefined],
    ['is destroyed', 'while it is read', undefined],
  ])('that %s %s fails the answer', async (_how, when, error) => {
    const { call, host } = await withStream(async (out) => {
      const [gate, source] = [new Subject(), new Type({ objectMode: true })];
      if (when === 'before its turn') out.sendArraySection('first', [], gate);
      const sent = out.sendArraySection('rows', [], source);
      source.write(1);
      await nextTurn();
      source.destroy(error);
      await nextTurn();
      gate.complete();
      await sent;
      out.close();
    });
    expect((await outcome(call())).error.code).toBe('REMOTE');
    expect(host.errors).toEqual([error ?? expect.any(Error)]);
  });

  test('that ends is whole', async () => {
    const source = new Type({ objectMode: true });
    source.write(1);
    source.end(2);
    const { call } = await withStream(
      async (out) => (await out.sendArraySection('a', [], source), out.close()),
    );
    expect(await outcome(call())).toEqual({ values: [1, 2] });
  });
});

test('a web stream that ends is whole, and unlocked', async () => {
  const source = Readable.toWeb(Readable.from([1, 2]));
  const { call } = await withStream(
    async (out) => (await out.sendArraySection('a', [], source), out.close()),
  );
  expect([await outcome(call()), source.locked]).toEqual([{ values: [1, 2] }, false]);
});

test.each([
  ['in the middle', [1, 2n, 3]],
  ['last', [1, 3, 4n]],
])('after a caught failure %s, a close does not wait for the handler', async (_where, rows) => {
  const { call } = await withStream(async (out) => {
    out.startArraySection('rows');
    for (const row of rows) {
      try {
        await out.sendElement('', row);
      } catch {
        continue;
      }
    }
    out.close();
    await read;
  });
  const read = outcome(call());
  expect(await read).toEqual({ values: [1, 3] });
});

test('sends after close() are reported, once', async () => {
  const { call, host } = await withStream(async (out) => {
    await out.objectSection('a', [], 1);
    out.close();
    out.close();
    await out.objectSection('b', [], 2);
    await out.sendArraySection('c', [], [3]);
  });
  expect(await outcome(call())).toEqual({ values: [1] });
  await host.close();
  expect(host.errors).toMatchObject([{ code: 'CLOSED', message: expect.stringContaining('after close()') }]);
});

test('an observable that emits in a loop while it waits is stopped at the limit, also when time is up', async () => {
  let emitted = 0;
  const write = (out) => {
    out.objectSection('head', [], 0);
    out.sendArraySection('never', [], new Subject());
    work(5);
    out.sendArraySection('rows', [], range(0, 100_000).pipe(tap(() => emitted++)));
  };
  const { call } = await withStream(write, { limits: { maxBufferedBytes: 20_000 } });
  expect((await outcome(call())).error.code).toBe('SLOW_CONSUMER');
  expect(emitted).toBeLessThan(1000);
});
