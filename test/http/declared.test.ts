// What leaves the gateway of a value, for schemas of many kinds.
import { type } from 'arktype';
import fc from 'fast-check';
import * as v from 'valibot';
import { expect, test, vi } from 'vitest';
import { z } from 'zod';
import { typed, unary } from '../../src/contract/index.js';
import { DeclaredOnly, rawOf } from '../../src/http/trust/declared.js';
import { sharedServer } from '../support/harness.js';
import { openContractGateway } from '../support/http.js';
import { range } from '../support/streams.js';

const server = sharedServer();

const leaving = async (output, json, report = () => {}) =>
  (await new DeclaredOnly(unary({ output }), report).output(rawOf(json))).text();

class Money {
  readonly #text;
  constructor({ amount, currency = 'EUR' }) {
    this.#text = `${amount} ${currency}`;
  }
  toString() {
    return this.#text;
  }
}

const Id = z.object({ id: z.number() });
const When = z.string().transform((text) => new Date(text));
const Renamed = z
  .object({ user_name: z.string(), nick_name: z.string().optional(), extra: z.unknown().optional() })
  .transform((row) => ({ name: row.user_name, nick: row.nick_name, more: row.extra }));
const Person = z.union([
  z.object({ role: z.literal('staff'), mail: z.string() }),
  z.object({ role: z.literal('guest') }),
]);
const people = (mail) =>
  range(2000).map((at) => (at % 2 ? { role: 'staff', mail: 'a' } : { role: 'guest', mail }));
const NO = 'secret';

// prettier-ignore
test.each([
  ['nested values', z.object({ a: z.array(Id) }), { a: [{ id: 1, x: NO }], x: { y: NO } }, { a: [{ id: 1 }] }],
  ['a record', z.record(z.string(), Id), { k: { id: 1, x: NO } }, { k: { id: 1 } }],
  ['a loose object', z.looseObject({ a: Id }), { a: { id: 1, x: NO }, b: 2 }, { a: { id: 1 }, b: 2 }],
  ['typed<T>()', typed(), { x: 1 }, { x: 1 }],
  ['a union', z.array(Person), people(NO), people(undefined)],
  ['a union under a new name', z.object({ a: z.array(Person) }).transform(({ a }) => ({ b: a })), { a: people(NO) }, { a: people(undefined) }],
  ['a transform', z.object({ at: When }), { at: '2020-01-01', x: NO }, { at: '2020-01-01' }],
  ['a default', z.object({ n: z.number().default(1) }), { x: NO }, {}],
  ['new names', Renamed, { user_name: 'a', x: NO, nick_name: 'b', extra: { c: 1 } }, { user_name: 'a', nick_name: 'b', extra: { c: 1 } }],
  ['a new name that an undeclared member has', Renamed, { user_name: 'a', name: NO }, { user_name: 'a' }],
  ['new names in many rows', z.array(Renamed), range(2000).map(() => ({ user_name: 'a', x: NO, extra: 1 })), range(2000).map(() => ({ user_name: 'a', extra: 1 }))],
  ['many dates inside a union', z.union([z.array(z.object({ at: When })), z.null()]), range(2000).map(() => ({ at: '2020', x: NO })), range(2000).map(() => ({ at: '2020' }))],
  ['a transform to a number', Id.transform(({ id }) => id), { id: 1, x: NO }, { id: 1 }],
  ['a transform that drops', z.object({ x: z.string().optional() }).transform(() => ({})), { x: NO }, {}],
  ['a result that differs each time', z.object({ n: z.number().optional() }).transform(({ n = 0 }) => n + Math.random()), { n: 5, x: NO }, { n: 5 }],
  ['a result with private fields', z.object({ amount: z.number(), currency: z.string().optional() }).transform((given) => new Money(given)), { amount: 1, x: NO, currency: 'USD' }, { amount: 1, currency: 'USD' }],
  ['a schema that changes its input', z.preprocess((row) => (delete row.x, row), z.any()), { id: 1, x: NO }, { id: 1 }],
  ['an async schema', Id.refine(async () => true), { id: 1, x: NO }, { id: 1 }],
  ['a tuple of valibot', v.tuple([v.object({ id: v.number() })]), [{ id: 1, x: NO }, NO], [{ id: 1 }]],
  ['arktype', type({ '+': 'delete', n: 'string.numeric.parse' }), { n: '1', x: NO }, { n: '1' }],
])('%s', async (_name, schema, sent, expected) => {
  expect(await leaving(schema, JSON.stringify(sent))).toBe(JSON.stringify(expected));
});

test('numbers keep their digits, and odd members hide nothing', async () => {
  const json = '{ "id": "secret", "__proto__": {"x":1}, "toString": 2,\n"i\\u0064": 9007199254740993.0 }';
  expect(await leaving(Id, json)).toBe('{"id":9007199254740993.0}');
});

test('a schema that takes everything loses nothing', async () => {
  const property = fc.asyncProperty(fc.jsonValue(), async (value) => {
    expect(await leaving(z.unknown(), ` ${JSON.stringify(value, null, 1)}`)).toBe(JSON.stringify(value));
  });
  await fc.assert(property, { seed: 3, numRuns: 300 });
});

test.each([
  ['a message that quotes the value', v.object({ id: v.number() }), '{"id":"secret"}'],
  ['text that is no JSON', Id, 'secret'],
  [
    'a schema that throws',
    { '~standard': { version: 1, validate: () => Promise.reject(new Error(NO)) } },
    '1',
  ],
])('%s is for the operator only', async (_name, schema, json) => {
  const report = vi.fn();
  const error = await leaving(schema, json, report).catch((thrown) => thrown);
  expect([error.code, JSON.stringify([error.message, error.data]).includes(NO)]).toEqual([
    'INVALID_OUTPUT',
    false,
  ]);
  expect(report.mock.calls[0][0].message).toContain(NO);
});

test('a large value whose members cannot be told apart does not leave', async () => {
  const digest = z.unknown().transform((value) => JSON.stringify(value).length);
  const json = JSON.stringify(range(300).map(() => 'x'.repeat(400)));
  await expect(leaving(digest, json)).rejects.toMatchObject({ code: 'INVALID_OUTPUT' });
});

test('the typed client gets over HTTP what it gets over the bus', async () => {
  const output = z.object({ user: Renamed, cents: z.number().transform((euros) => euros * 100) });
  const get = () => ({ user: { user_name: 'Ada', hash: NO }, cents: 2 });
  const { client } = await openContractGateway(server, { get: unary({ output }) }, { get });
  expect(await client.get()).toEqual({ user: { name: 'Ada' }, cents: 200 });
});
