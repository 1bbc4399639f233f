import { runInNewContext } from 'node:vm';
import { concatMap, lastValueFrom, shareReplay, Subject, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { MODES } from '../support/harness.js';
import { withStream, work } from '../support/sections.js';
import { drain, firstElements, hex, outcome, range } from '../support/streams.js';

const sending = (values, options?) =>
  withStream(async (out) => (await out.sendArraySection('rows', [], values), out.close()), options);

test('bytes of any kind or realm go as bytes', async () => {
  const shared = new SharedArrayBuffer(1);
  new Uint8Array(shared)[0] = 5;
  const { call } = await sending([
    Uint8Array.of(1, 2).buffer,
    new DataView(Uint8Array.of(9, 3, 9).buffer, 1, 1),
    Uint16Array.of(0x0404),
    shared,
    runInNewContext('Uint8Array.of(6)'),
    runInNewContext('Uint8Array.of(7).buffer'),
  ]);
  expect(await outcome(call(), ({ data }) => hex(data))).toEqual({
    values: ['0102', '03', '0404', '05', '06', '07'],
  });
});

class Money {
  #cents = 5;
  get cents() {
    return this.#cents;
  }
}

test.each([
  ['Map', new Map([['a', 1]])],
  ['Set', runInNewContext('new Set([1])')],
  ['TypeError', new TypeError('lost')],
  ['Promise', Promise.resolve(1)],
  ['Blob', new Blob(['x'])],
  ['RegExp', /x/],
  ['URLSearchParams', new URLSearchParams('a=1')],
  ['Money', new Money()],
])('a %s, which JSON would empty, is refused by name', async (name, value) => {
  const { call, host } = await sending([1, value, 3]);
  expect(await outcome(call())).toMatchObject({ values: [1], error: { code: 'REMOTE' } });
  expect(host.errors).toMatchObject([{ code: 'INVALID_ARGUMENT', message: expect.stringContaining(name) }]);
});

test('what is really empty is sent', async () => {
  const withJson = Object.assign(new Map(), { toJSON: () => ({}) });
  const { call } = await sending([{}, Object.create(null), new (class {})(), { a: undefined }, withJson]);
  expect(await outcome(call())).toEqual({ values: Array(5).fill({}) });
});

test('received elements can be passed on: as a source, as entries, spread, or within a value', async () => {
  const inner = await withStream(async (out) => {
    await out.sendMapSection('prices', [], [['tea', Buffer.from('12345678901234567890')]]);
    out.close();
  });
  const { call } = await withStream(async (out) => {
    await out.sendArraySection('array', [], await firstElements((await inner.call()).sections));
    await out.sendMapSection('map', [], await firstElements((await inner.call()).sections));
    const { value } = await (await firstElements((await inner.call()).sections)).next();
    await out.objectSection('spread', [], { ...value });
    await out.objectSection('nested', [], [value]);
    out.close();
  });
  expect((await outcome(call(), (element) => element.name + element.text())).values).toEqual([
    '12345678901234567890',
    'tea12345678901234567890',
    '12345678901234567890',
    '[12345678901234567000]',
  ]);
});

test.each([
  ['not UTF-8', Buffer.from('"Müller"', 'latin1')],
  ['UTF-16', Buffer.from('\ufeff"Müller"', 'utf16le')],
  ['UTF-16', Buffer.from('{}', 'utf16le').swap16()],
])('json() names the cause when the data is %s', async (cause, bytes) => {
  const { call } = await sending([Buffer.from('\ufeff"\ufffd"'), bytes]);
  expect(await outcome(call())).toMatchObject({
    values: ['\ufffd'],
    error: { code: 'MALFORMED', message: expect.stringContaining(cause) },
  });
});

test('a spread sender, section or element has all that its type lists', async () => {
  const { call } = await withStream(async (sender) => {
    const out = { ...sender };
    await out.objectSection('a', [], 1);
    out.startArraySection('b');
    await out.sendElements([2]);
    out.startMapSection('c');
    await out.sendElement('k', 3);
    await out.sendArraySection('d', [], [4]);
    await out.sendMapSection('e', [], [['k', 5]]);
    out.close();
  });
  const seen = [];
  for await (const section of (await call()).sections) {
    for await (const element of { ...section }.elements) {
      const copy = { ...element };
      seen.push([copy.section.type, copy.name, hex(copy.data), copy.text(), copy.json()].join());
    }
  }
  expect(seen).toEqual(['a,,31,1,1', 'b,,32,2,2', 'c,k,33,3,3', 'd,,34,4,4', 'e,k,35,5,5']);
});

describe('a collection that is reused after a send that is not awaited', () => {
  test('arrives as it was, rows and bytes included', async () => {
    const { call } = await withStream((out) => {
      const [row, bytes, array, set, map] = [{ n: 0 }, Buffer.alloc(1), [], new Set(), new Map()];
      for (const n of range(2)) {
        row.n = n;
        bytes.write(String(n));
        array.push(row, bytes);
        out.sendArraySection('array', [], array);
        out.sendElements(array);
        out.sendArraySection('set', [], set.add(n));
        out.sendMapSection('map', [], map.set('k', n));
        out.sendArraySection('values', [], map.values());
        array.length = 0;
        set.clear();
        map.clear();
      }
      out.close();
    });
    expect(await outcome(call())).toEqual({ values: range(2).flatMap((n) => [{ n }, n, { n }, n, n, n, n]) });
  });

  test.each(['sendArraySection', 'sendElements'])('is whole when %s has had to pause', async (method) => {
    const write = (out) => {
      const rows = range(500);
      out.startArraySection('rows');
      if (method === 'sendElements') out.sendElements(rows);
      else out.sendArraySection('rows', [], rows);
      rows.length = 0;
      out.close();
    };
    const { call } = await withStream(write, { limits: { windowBytes: 1024, maxBufferedBytes: 20_000 } });
    expect(await outcome(call())).toEqual({ values: range(500) });
  });

  test('may be larger than maxBufferedBytes, and still wait its turn', async () => {
    const write = (out) => {
      for (const page of range(3)) out.sendArraySection('rows', [], range(1000, page * 1000));
      out.close();
    };
    const { call } = await withStream(write, { limits: { windowBytes: 1024, maxBufferedBytes: 20_000 } });
    expect(await outcome(call())).toEqual({ values: range(3000) });
  });
});

describe.each(Object.keys(MODES))('sendElements, %s', (mode) => {
  test('gives single elements, and leaves out null', async () => {
    const { call } = await withStream(async (out) => {
      out.startArraySection('rows');
      await out.sendElements([]);
      await out.sendElements([null, 0, Buffer.from('1'), undefined, { é: 'x' }]);
      await out.sendElements(range(400));
      out.close();
    }, MODES[mode]);
    expect(await outcome(call())).toEqual({ values: [0, 1, { é: 'x' }, ...range(400)] });
  });

  test('stops at a value that is refused, and needs an array and an array section', async () => {
    const codes = [];
    const { call } = await withStream(async (out) => {
      const attempt = (values) => out.sendElements(values).catch(({ code }) => codes.push(code));
      out.startMapSection('map');
      await attempt([0]);
      out.startArraySection('rows');
      await attempt('12');
      await attempt([1, 2n, 3]);
      work(5);
      await attempt([4, 5, new Set([6]), 7]);
      out.close();
    }, MODES[mode]);
    expect(await outcome(call())).toEqual({ values: [1, 4, 5] });
    expect(codes).toEqual(Array(4).fill('INVALID_ARGUMENT'));
  });
});

test('an object section of null does nothing, so the open section goes on', async () => {
  const { call } = await withStream(async (out) => {
    await out.sendArraySection('rows', [], [1]);
    await out.objectSection('nothing', [], null);
    await out.sendElement('', 2);
    out.close();
  });
  const read = (element) => element.section.type + element.text();
  expect(await outcome(call(), read)).toEqual({ values: ['rows1', 'rows2'] });
});

test.each(Object.keys(MODES))('sections that are far from their turn lose nothing, %s', async (mode) => {
  const gate = new Subject();
  const { call, caller } = await withStream(async (out) => {
    for (const n of range(30)) {
      await out.objectSection('object', [`"${n}`, ''], n);
      await out.sendMapSection('map', [], Object.entries({ a: n, b: n }));
      await out.sendArraySection('array', ['é'], [n, n]);
    }
    out.close(new Error('enough'));
    gate.complete();
  }, MODES[mode]);
  const { sections } = await call();
  await lastValueFrom(gate, { defaultValue: 0 });
  await caller.close();
  const read = ({ section, name, data }) => [section.kind, section.path, name, Number(Buffer.from(data))];
  expect(await drain(sections, read)).toMatchObject({
    values: range(30).flatMap((n) => [
      ['object', [`"${n}`, ''], '', n],
      ['map', [], 'a', n],
      ['map', [], 'b', n],
      ...Array(2).fill(['array', ['é'], '', n]),
    ]),
    error: { message: 'enough' },
  });
});

test('what ALREADY_CONSUMED advises works on a result that has already arrived', async () => {
  const { call, caller } = await sending([1, 2]);
  const { sections } = await call();
  await caller.close();
  const rows = sections.pipe(
    concatMap((section) => section.elements),
    shareReplay(),
  );
  const reads = await Promise.all(range(2).map(() => lastValueFrom(rows.pipe(toArray()))));
  expect(reads.map((read) => read.map((element) => element.json()).join())).toEqual(['1,2', '1,2']);
  expect((await drain(sections)).error.message).toContain('shareReplay()');
});
