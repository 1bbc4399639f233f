import { expect, test } from 'vitest';
import { createMemoryConnection } from '../../src/testing.js';
import { MODES, openPair } from '../support/harness.js';
import { drain } from '../support/streams.js';
import { offeringVersion1 } from '../support/wire.js';

const memory = () => Array(2).fill(createMemoryConnection({ maxPayload: 2048 }));
const headers = [
  ['ETag', '"1"'],
  ['Set-Cookie', 'a=1'],
  ['Set-Cookie', 'b=2'],
  ['Long', 'é'.repeat(5000)],
];

const handler = (_ctx, sender, { resource }) => {
  if (resource === 'response') return sender.sendResponse({ statusCode: 404, data: 'x', headers });
  return sender.stream(
    (out) => {
      if (resource === 'failure') throw new Error('broke');
      if (resource === 'replaced') return sender.sendJson(1);
      return out.sendArraySection('rows', [], resource === 'empty' ? [] : [1]);
    },
    { headers },
  );
};

test.each(['response', 'stream', 'empty', 'failure'])(
  'the headers of an answer arrive: %s',
  async (resource) => {
    const { call } = await openPair(memory(), handler);
    const result = { ...(await call({ resource })) };
    expect([...result.headers]).toEqual([...new Headers(headers)]);
    expect(result.headers.getSetCookie()).toEqual(['a=1', 'b=2']);
  },
);

test('a response in place of a stream does not get the headers of that', async () => {
  const { call } = await openPair(memory(), handler);
  expect([...(await call({ resource: 'replaced' })).headers]).toEqual([]);
});

test.each(['trailing', 'leading', 'version 1'])('a %s caller gets the answer without them', async (mode) => {
  const connections = memory();
  if (mode === 'version 1') offeringVersion1(connections[0]);
  const { call } = await openPair(connections, handler, MODES[mode]);
  const [single, stream] = [await call({ resource: 'response' }), await call()];
  expect([single.response.text(), [...single.headers], [...stream.headers]]).toEqual(['x', [], []]);
  expect(await drain(stream.sections)).toEqual({ values: [1] });
});

test.each([
  [{ 'a b': '1' }, 'INVALID_ARGUMENT'],
  [{ a: '1\r\nb: 2' }, 'INVALID_ARGUMENT'],
  [{ a: 'x'.repeat(70_000) }, 'TOO_LARGE'],
])('bad headers fail the answer, case %#', async (bad, code) => {
  const { call, host } = await openPair(memory(), (_ctx, sender, { resource }) =>
    resource
      ? sender.stream(() => {}, { headers: bad })
      : sender.sendResponse({ statusCode: 200, headers: bad }),
  );
  for (const resource of ['', 'stream']) expect((await call({ resource })).response.statusCode).toBe(500);
  expect(host.errors).toMatchObject([{ code }, { code }]);
});

test('request.headers ignores letter case, and takes whatever a peer sent', async () => {
  const { call } = await openPair(memory(), (_ctx, sender, request) => sender.sendJson([...request.headers]));
  const header = { Accept: ['a', 'b'], ACCEPT: 'c', 'no name': 'x', Name: 'Я', Broken: 'a\nb' };
  expect((await call({ header })).response.json()).toEqual([
    ['accept', 'a, b, c'],
    ['broken', 'a b'],
    ['name', Buffer.from('Я').toString('latin1')],
  ]);
});
