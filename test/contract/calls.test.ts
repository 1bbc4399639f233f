import { AsyncLocalStorage } from 'node:async_hooks';
import { type } from 'arktype';
import * as v from 'valibot';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { createClient, isDeclaredError, RpcError, stream, typed, unary } from '../../src/contract/index.js';
import { BusError, StatusError } from '../../src/index.js';
import { sharedServer } from '../support/harness.js';
import { aborted, event } from '../support/streams.js';
import { failure, openContract, ownHeaders } from './support.js';

const server = sharedServer();
const echo = (input) => input;

describe('values', () => {
  test.each([null, undefined, 0, '', false, [1, null], { é: '😀' }])('%j arrives', async (value) => {
    const { client } = await openContract(server, { echo: unary() }, { handlers: { echo } });
    expect(await client.echo(value)).toEqual(value);
  });

  test.each([
    ['zod', z.object({ lines: z.array(z.object({ count: z.number() })) })],
    ['valibot', v.object({ lines: v.array(v.object({ count: v.number() })) })],
    ['arktype', type({ lines: type({ count: 'number' }).array() })],
  ])('%s refuses bad input, with the path of each issue', async (_name, input) => {
    const { client } = await openContract(server, { echo: unary({ input }) }, { handlers: { echo } });
    expect(await client.echo({ lines: [{ count: 1 }] })).toEqual({ lines: [{ count: 1 }] });
    const error = await failure(client.echo({ lines: [{ count: 1 }, { count: 'two' }] }));
    expect(error).toBeInstanceOf(RpcError);
    expect(error).toMatchObject({ code: 'INVALID_INPUT', status: 400, method: 'echo' });
    expect(error.message).toMatch(/^invalid input at lines\.1\.count: /);
    expect(error.data).toEqual({ issues: [{ message: expect.any(String), path: ['lines', 1, 'count'] }] });
  });

  test('a flood of issues is cut short', async () => {
    const { client } = await openContract(
      server,
      { echo: unary({ input: z.array(z.string()) }) },
      { handlers: { echo } },
    );
    const error = await failure(client.echo(Array(5000).fill(0)));
    expect(error.data.issues).toHaveLength(100);
    expect(error.message).toContain('and 4999 more');
  });

  test('each transform runs once, at the receiver, unless a client turns that off', async () => {
    const methods = {
      echo: unary({
        input: z.string().transform((s) => `${s} in`),
        output: v.pipeAsync(
          v.string(),
          v.transformAsync(async (s) => `${s} out`),
        ),
      }),
    };
    const { client, caller, contract } = await openContract(server, methods, { handlers: { echo } });
    expect(await client.echo('a')).toBe('a in out');
    expect(await createClient(caller, contract, { validate: false }).echo('a')).toBe('a in');
  });

  test('an output that breaks its schema is not passed on', async () => {
    const { client } = await openContract(
      server,
      { echo: unary({ output: z.number() }) },
      { handlers: { echo } },
    );
    expect(await failure(client.echo('1'))).toMatchObject({ code: 'INVALID_OUTPUT', status: 502 });
  });

  test.each([[new Map([[1, 2]])], [1n], [Buffer.from('x')], [() => 1]])(
    '%s is refused, not emptied',
    async (value) => {
      const methods = { echo: unary({ input: typed() }), make: unary() };
      const { client, host } = await openContract(server, methods, { handlers: { echo, make: () => value } });
      expect(await failure(client.echo(value))).toMatchObject({ code: 'INVALID_ARGUMENT' });
      expect(await failure(client.make())).toMatchObject({ code: 'INTERNAL', status: 500 });
      expect(host.errors[0].message).toMatch(/^the output cannot be written as JSON/);
    },
  );
});

describe('errors', () => {
  const errors = {
    NOT_FOUND: { status: 404, data: z.object({ since: z.string().transform((text) => new Date(text)) }) },
    BUSY: { status: 503, message: 'come back later' },
  };
  const throwing = (make) =>
    openContract(
      server,
      { get: unary({ errors }), other: unary() },
      {
        handlers: {
          get: (_input, ctx) => Promise.reject(make(ctx)),
          other: () => Promise.reject(new StatusError(401, 'who?')),
        },
      },
    );

  test('a declared error arrives with its status and validated data', async () => {
    const { client, contract, host } = await throwing((ctx) =>
      ctx.error('NOT_FOUND', { since: '2020-01-01' }),
    );
    const error = await failure(client.get());
    expect(error).toMatchObject({ code: 'NOT_FOUND', status: 404, data: { since: new Date('2020-01-01') } });
    expect(isDeclaredError(error, contract.methods.get)).toBe(true);
    expect(isDeclaredError(error, contract.methods.get, 'NOT_FOUND')).toBe(true);
    expect(isDeclaredError(error, contract.methods.get, 'BUSY')).toBe(false);
    expect(isDeclaredError(error, contract.methods.other)).toBe(false);
    expect(host.errors).toEqual([]);
  });

  test('a StatusError is not taken for the declared error of the same name', async () => {
    const { client, contract } = await throwing(() => new StatusError(404, 'no such page'));
    const error = await failure(client.get());
    expect(error).toMatchObject({
      name: 'RpcError',
      code: 'NOT_FOUND',
      status: 404,
      message: 'no such page',
    });
    expect(isDeclaredError(error, contract.methods.get)).toBe(false);
  });

  test.each([
    ['any other throw', () => new Error('password=secret')],
    ['an undeclared code', (ctx) => ctx.error('constructor')],
    ['a BusError', () => new BusError('REMOTE', 'secret', { status: 404 })],
  ])('%s stays with the service', async (_name, make) => {
    const { client, host } = await throwing(make);
    expect(await failure(client.get())).toMatchObject({
      code: 'INTERNAL',
      status: 500,
      message: 'internal error',
    });
    expect(host.errors).toHaveLength(1);
  });

  test('the refusal of a call that the handler made stays with the service', async () => {
    const { client, host } = await throwing(() => refusal);
    const refusal = await failure(client.other());
    expect(refusal).toMatchObject({ code: 'UNAUTHORIZED', status: 401 });
    expect(await failure(client.get())).toMatchObject({ code: 'INTERNAL' });
    expect(host.errors).toEqual([refusal]);
  });

  test.each([
    [409, { code: 'SOLD_OUT', status: 409, data: { left: 3 } }],
    [410, { code: 'INTERNAL', status: 500 }],
  ])('an inner error is passed on only if it is declared alike: with status %i', async (status, expected) => {
    const soldOut = (status) => unary({ errors: { SOLD_OUT: { status, data: typed() } } });
    const handlers = {
      inner: (_input, ctx) => Promise.reject(ctx.error('SOLD_OUT', { left: 3 })),
      outer: () => client.inner(),
    };
    const { client } = await openContract(
      server,
      { inner: soldOut(409), outer: soldOut(status) },
      { handlers },
    );
    expect(await failure(client.outer())).toMatchObject(expected);
  });

  test.each(['missing', 'constructor', '__proto__', 'toString', ''])(
    'the method %j is a 404',
    async (name) => {
      const { raw } = await openContract(server, { echo: unary() }, { handlers: { echo } });
      const { response } = await raw(name);
      expect(response.statusCode).toBe(404);
      expect(response.json().error.code).toBe('UNKNOWN_METHOD');
    },
  );

  test('a timeout and a cancel are BusErrors, and reach the handler', async () => {
    const [started, ended] = [event(), event()];
    const hang = (_input, ctx) => (started.resolve(), aborted(ctx.signal).then(ended.resolve));
    const { client } = await openContract(server, { hang: unary() }, { handlers: { hang } });
    const controller = new AbortController();
    const call = failure(client.hang(undefined, { signal: controller.signal }));
    await started;
    controller.abort();
    expect(await call).toMatchObject({ name: 'BusError', code: 'CANCELLED' });
    expect(await ended).toMatchObject({ code: 'NO_CONSUMER' });
    expect(await failure(client.hang(undefined, 20))).toMatchObject({ name: 'BusError', code: 'TIMEOUT' });
  });
});

describe('ctx', () => {
  test('it is a plain object that survives a spread', async () => {
    let seen;
    const { client } = await openContract(
      server,
      { look: unary() },
      {
        state: async (ctx) => ctx.headers.get('Authorization'),
        handlers: {
          look: (_input, ctx) =>
            void (seen = { ...ctx, plain: Object.getPrototypeOf(ctx) === Object.prototype }),
        },
      },
      { client: { headers: { authorization: 'alice', 'X-A': '1', absent: undefined } } },
    );
    await client.look(undefined, { wsid: 7, headers: new Headers({ 'x-a': '2' }) });
    expect(seen).toMatchObject({ plain: true, method: 'look', wsid: 7n, partition: 3, state: 'alice' });
    expect(ownHeaders(seen.headers)).toEqual({ authorization: 'alice', 'x-a': '2' });
    expect(seen.signal).toBeInstanceOf(AbortSignal);
    expect(seen.responseHeaders).toBeInstanceOf(Headers);
    expect(seen.deadline).toBeGreaterThan(Date.now());
  });

  test('state runs first, and may refuse', async () => {
    const state = () => Promise.reject(new StatusError(401, 'log in'));
    const { client } = await openContract(
      server,
      { echo: unary({ input: z.string() }) },
      { state, use: [() => expect.unreachable()], handlers: { echo } },
    );
    expect(await failure(client.echo(1))).toMatchObject({ status: 401, message: 'log in' });
  });

  test('a call that has waited does not inherit the async context of the one before it', async () => {
    const user = new AsyncLocalStorage();
    // Node 20 follows promises only once a storage has been used.
    user.enterWith(undefined);
    const who = async (name) => {
      const found = user.getStore() ?? null;
      await Promise.resolve();
      user.enterWith(name);
      return found;
    };
    const { client } = await openContract(
      server,
      { who: unary() },
      { limits: { who: 1 }, handlers: { who } },
    );
    expect(await Promise.all(['a', 'b', 'c'].map((name) => client.who(name)))).toEqual([null, null, null]);
  });
});

describe('on the wire', () => {
  test('a plain caller can call a contract, and discovery lists its methods', async () => {
    const methods = { echo: unary(), list: stream() };
    const { raw, service } = await openContract(server, methods, {
      version: '1.2.3',
      metadata: { a: 'b' },
      handlers: { echo, list: () => [] },
    });
    expect((await raw('echo', { body: '{"a":1}' })).response.json()).toEqual({ a: 1 });
    expect((await raw('echo', { body: '{"a' })).response.json().error).toMatchObject({
      code: 'INVALID_INPUT',
      status: 400,
    });
    expect(service.info()).toMatchObject({
      version: '1.2.3',
      metadata: { a: 'b', 'ibus.methods': '{"echo":"unary","list":"stream"}' },
    });
  });

  test('a contract can describe a plain service', async () => {
    const { client, caller } = await openContract(server, { echo: unary(), gone: unary() });
    await caller.serve({
      queue: 'q',
      handler: (_ctx, sender, request) =>
        request.resource === 'echo'
          ? sender.sendJson(request.json())
          : sender.sendResponse({ statusCode: 410, data: 'long gone' }),
    });
    expect(await client.echo([1])).toEqual([1]);
    expect(await failure(client.gone())).toMatchObject({
      code: 'STATUS_410',
      status: 410,
      message: 'long gone',
    });
  });

  test.each([
    [5, 5n],
    [-(2n ** 63n), -(2n ** 63n)],
    ['', BigInt.asIntN(64, 0xcbf29ce484222325n)],
    ['foobar', BigInt.asIntN(64, 0x85944171f73967e8n)],
    ['é', 0x0ac21707b7181e01n],
  ])('the key %s gives the wsid %s', async (key, wsid) => {
    const { client } = await openContract(
      server,
      { at: unary({ key: () => key }) },
      { handlers: { at: (_input, ctx) => String(ctx.wsid) } },
    );
    expect(await client.at()).toBe(String(wsid));
  });

  test('input without a key is bad input', async () => {
    const methods = { echo: unary({ input: z.object({ shop: z.number() }), key: (input) => input.shop }) };
    const { client } = await openContract(server, methods, { handlers: { echo } });
    expect(await failure(client.echo({}))).toMatchObject({
      code: 'INVALID_INPUT',
      data: { issues: [{ path: ['shop'] }] },
    });
    expect(await failure(client.echo())).toMatchObject({ code: 'INVALID_INPUT' });
    expect(await failure(client.echo({ shop: 1.5 }))).toMatchObject({ code: 'INVALID_ARGUMENT' });
  });
});
