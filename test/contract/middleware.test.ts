import { describe, expect, test } from 'vitest';
import { RpcError, stream, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { sharedServer } from '../support/harness.js';
import { event } from '../support/streams.js';
import { failure, openContract, read } from './support.js';

const server = sharedServer();
const methods = { one: unary(), many: stream({ cursor: (id) => id }) };

describe.each(['service', 'client'])("the %s's middleware", (side) => {
  const open = (use, handlers = {}) => {
    const all = { one: () => 1, many: () => [1, 2], ...handlers };
    return side === 'service'
      ? openContract(server, methods, { use, handlers: all })
      : openContract(server, methods, { handlers: all }, { client: { use } });
  };
  const failing = {
    one: () => Promise.reject(new StatusError(409, 'late')),
    *many() {
      yield 1;
      throw new StatusError(409, 'late');
    },
  };

  test('nests, first outermost, and ends when the stream does, not when it opens', async () => {
    const log = [];
    const named = (name) => async (ctx, next) => {
      log.push(`${name} ${ctx.method}`);
      await next();
      log.push(`/${name}`);
    };
    const firstRead = event();
    const many = async function* () {
      yield 1;
      await firstRead;
      log.push('last item');
      yield 2;
    };
    const { client } = await open([named('a'), named('b')], { many });
    expect(await read(client.many(), () => firstRead.resolve())).toEqual({ items: [1, 2] });
    expect(log).toEqual(['a many', 'b many', 'last item', '/b', '/a']);
    expect(await client.one()).toBe(1);
  });

  test('sees an error in mid-stream, and may replace it', async () => {
    const replace = (_ctx, next) =>
      next().catch(({ message }) => Promise.reject(new RpcError('REPLACED', { status: 418, data: message })));
    const { client } = await open([replace], failing);
    const error = { code: 'REPLACED', status: 418, data: 'late' };
    expect(await failure(client.one())).toMatchObject(error);
    expect(await read(client.many())).toMatchObject({ items: [1], error });
  });

  test.each([
    ['catching the error', (_ctx, next) => next().catch(() => {})],
    ['not waiting', (_ctx, next) => void next()],
  ])('cannot make a short stream whole by %s', async (_name, middleware) => {
    const { client } = await open([middleware], failing);
    expect(await failure(client.one())).toMatchObject({ status: 409 });
    expect(await read(client.many())).toMatchObject({ items: [1], error: { status: 409 } });
  });

  test('fails a call by throwing after it', async () => {
    const commit = (_ctx, next) => next().then(() => Promise.reject(new StatusError(409, 'no commit')));
    const { client } = await open([commit]);
    expect(await failure(client.one())).toMatchObject({ status: 409 });
    expect(await read(client.many())).toMatchObject({ items: [1, 2], error: { status: 409 } });
  });

  test.each([
    ['never', () => {}, /without calling next/],
    ['twice', (_ctx, next) => next().then(next), /next\(\) again/],
  ])('is refused if it calls next %s', async (_name, middleware, message) => {
    const { client, host } = await open([middleware]);
    const error = await failure(client.one());
    expect((side === 'client' ? error : host.errors[0]).message).toMatch(message);
  });

  test('ends with an error when the reader leaves', async () => {
    const ended = event();
    const { client } = await open([(_ctx, next) => next().catch(ended.resolve)], {
      *many() {
        for (let id = 0; ; id++) yield id;
      },
    });
    for await (const id of client.many()) if (id === 1) break;
    expect(await ended).toMatchObject({ code: side === 'client' ? 'CANCELLED' : 'NO_CONSUMER' });
  });
});

test("a client's middleware runs once around a resumed stream, and may log in again before its first item", async () => {
  let runs = 0;
  const logIn = async (ctx, next) => {
    runs++;
    await next().catch(() => (ctx.headers.set('token', 'fresh'), next()));
  };
  const state = (ctx) => ctx.headers.has('token') || Promise.reject(new StatusError(401, 'log in'));
  const many = function* (_input, { cursor = 0 }) {
    yield cursor + 1;
    throw new StatusError(cursor < 2 ? 503 : 409, 'broken');
  };
  const { client } = await openContract(
    server,
    methods,
    { state, handlers: { one: () => 1, many } },
    { client: { use: [logIn] } },
  );
  expect(await read(client.many())).toMatchObject({ items: [1, 2, 3], error: { status: 409 } });
  expect(runs).toBe(1);
  expect(await client.one()).toBe(1);
});
