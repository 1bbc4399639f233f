import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { z as z3 } from 'zod/v3';
import { deferred } from '../../src/async/promises.js';
import { batch, stream, typed, unary } from '../../src/contract/index.js';
import { openClient, sharedServer } from '../support/harness.js';
import { failure, openContract, read } from './support.js';

const server = sharedServer();
const post = (input, more = {}) => ({ method: 'POST', body: JSON.stringify(input), ...more });

describe('the order of a key', () => {
  const methods = { pay: unary({ input: typed(), key: ({ account }) => account, ordered: true }) };

  test('holds for a request without a wsid', async () => {
    const [log, release] = [[], deferred()];
    const { client, raw } = await openContract(server, methods, {
      handlers: {
        async pay({ step }, ctx) {
          log.push(`${step} for ${ctx.wsid}`);
          if (step === 'first') await release.promise;
        },
      },
    });
    const first = client.pay({ account: 7, step: 'first' });
    await vi.waitFor(() => expect(log).toHaveLength(1));
    const second = raw('pay', post({ account: 7, step: 'second' }));
    await raw('pay', post({ account: 7, step: 'chosen' }, { wsid: 4 }));
    expect(log).toEqual(['first for 7', 'chosen for 4']);
    release.resolve();
    await Promise.all([first, second]);
    expect(log[2]).toBe('second for 7');
  });

  test.each([
    ['no wsid', {}],
    ['an old partition count', { wsid: 7, partitionNumber: 1 }],
  ])('refuses a request with %s, where another instance holds the key', async (_, request) => {
    const pay = vi.fn();
    const { raw } = await openContract(server, methods, { parts: 2, currentPart: 1, handlers: { pay } });
    const { response } = await raw('pay', post({ account: 7 }, request));
    expect(response.json().error).toMatchObject({
      code: 'WRONG_PARTITION',
      status: 409,
      message: expect.stringContaining('wsid 7, which is partition 3 of 4'),
      data: { wsid: '7', partition: 3, partitions: 4 },
    });
    expect(pay).not.toHaveBeenCalled();
    expect((await raw('pay', post({ account: 5 }))).response.statusCode).toBe(204);
  });
});

test('an input over maxInputBytes gets 413 before anything reads it', async () => {
  const [key, state] = [vi.fn(() => 0), vi.fn()];
  const { raw } = await openContract(
    server,
    { save: unary({ input: typed(), key, ordered: true }) },
    { maxInputBytes: 10, state, handlers: { save() {} } },
  );
  const { response } = await raw('save', post('123456789'));
  expect(response.json().error).toMatchObject({ code: 'TOO_LARGE', status: 413 });
  expect(response.text()).toContain('maxInputBytes is 10');
  expect([key.mock.calls, state.mock.calls]).toEqual([[], []]);
  expect((await raw('save', post('12345678'))).response.statusCode).toBe(204);
});

test('with uploads: false, no upload or large body reaches a handler', async () => {
  const save = vi.fn();
  const { raw } = await openContract(server, { save: unary() }, { uploads: false, handlers: { save } });
  const named = { message: expect.stringContaining('uploads: false') };
  expect(await failure(raw('save', { upload: Buffer.from('x') }))).toMatchObject(named);
  expect(await failure(raw('save', { body: Buffer.alloc(2e6) }))).toMatchObject(named);
  const offer = { Resource: 'save', IbusExt: [2, 'abcdefghijkl1', 1000, 1000, 0, 5, 0] };
  const { data } = await (await openClient(server)).request('q0', JSON.stringify(offer));
  expect(Buffer.from(data).toString()).toContain('uploads: false');
  expect(save).not.toHaveBeenCalled();
});

test('tables=false and resumable=false switch nothing on', async () => {
  const release = deferred();
  const { raw, service } = await openContract(
    server,
    { list: stream({ item: typed(), cursor: ({ id }) => id }) },
    {
      handlers: {
        async *list() {
          yield batch([1, 2, 3, 4].map((id) => ({ id })));
          await release.promise;
        },
      },
    },
  );
  const { sections } = await raw('list', { query: { tables: 'false', resumable: 'false' } });
  const stopped = service.stop();
  await service.stopping;
  release.resolve();
  const rows = [];
  for await (const { elements } of sections) for await (const row of elements) rows.push(row.json().id);
  expect(rows).toEqual([1, 2, 3, 4]);
  await stopped;
});

describe('a zod schema whose own function rejects', () => {
  const lookUp = (id) => Promise.resolve().then(() => BigInt(id) > 0n);
  const atOnce = (id) => BigInt(id) > 0n;
  const Tree = z.object({ id: z.string().refine(lookUp), more: z.lazy(() => Tree).optional() });

  test.each([
    ['refine', z.object({ id: z.string().refine(lookUp) })],
    ['superRefine', z.object({ id: z.string().superRefine((id) => lookUp(id)) })],
    ['transform', z.object({ id: z.string().transform(lookUp) })],
    ['two checks', z.object({ id: z.string().refine(lookUp).refine(lookUp) })],
    ['a throw beside it', z.object({ id: z.string().refine(lookUp), twin: z.string().refine(atOnce) })],
    ['a lazy member', z.lazy(() => Tree)],
    ['a union', z.union([z.number(), z.object({ id: z.string().refine(lookUp) })])],
    ['zod 3', z3.object({ id: z3.string().refine(lookUp) })],
  ])('fails one call and leaves no rejection unhandled: %s', async (_, schema) => {
    const unhandled = vi.fn();
    process.on('unhandledRejection', unhandled);
    onTestFinished(() => void process.off('unhandledRejection', unhandled));
    const { client, host } = await openContract(
      server,
      { greet: unary({ input: schema }), list: stream({ item: schema }) },
      { handlers: { greet: () => 'hello', list: () => [{ id: 'x', twin: 'x' }] } },
    );
    for (let round = 0; round < 2; round++) {
      expect(await failure(client.greet({ id: 'x', twin: 'x' }))).toMatchObject({ code: 'INTERNAL' });
      expect(await failure(client.greet({ id: 7 }))).toMatchObject({ code: 'INVALID_INPUT' });
      expect(await client.greet({ id: '7', twin: '7' })).toBe('hello');
    }
    expect((await read(client.list())).error).toBeInstanceOf(SyntaxError);
    expect(host.errors.map(({ name }) => name)).toEqual(['SyntaxError', 'SyntaxError']);
    expect(unhandled).not.toHaveBeenCalled();
  });
});
