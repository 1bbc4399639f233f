// Every rule for a web caller, on every route, in every format and version of HTTP.
import { describe, expect, test, vi } from 'vitest';
import { z } from 'zod';
import { bytes, stream, unary } from '../../src/contract/index.js';
import { wsidOf } from '../../src/contract/key.js';
import { openContract } from '../contract/support.js';
import { openPair, sharedServer } from '../support/harness.js';
import { mountGateway, VERSIONS } from '../support/http.js';
import { event } from '../support/streams.js';

const server = sharedServer();

const ROUTES = {
  contract: (name, wsid = 0) => `/api/q/${name}?wsid=${wsid}`,
  queue: (name, wsid = 0) => `/api/q/${wsid}/${name}?tables=true`,
};
const FORMATS = ['application/json', 'application/x-ndjson', 'text/event-stream'];
const WAYS = Object.keys(VERSIONS).flatMap((version) =>
  Object.keys(ROUTES).flatMap((route) => FORMATS.map((accept) => [version, route, accept])),
);

const User = z.object({ name: z.string(), pets: z.array(z.object({ kind: z.string() })) });
const ROW = { name: 'Ada', hash: 'secret', pets: [{ kind: 'cat', chip: 'secret' }] };
const SHOWN = '{"name":"Ada","pets":[{"kind":"cat"}]}';
const errors = { TAKEN: { status: 409, data: User } };
const ordered = { input: z.object({ account: z.string() }), key: ({ account }) => account, ordered: true };

const METHODS = {
  one: unary({ output: User, errors, idempotent: true }),
  many: stream({ item: User, errors }),
  parts: stream({ sections: { user: User, blob: bytes } }),
  file: stream({ item: bytes }),
  close: unary(),
  withdraw: unary(ordered),
  statement: stream(ordered),
};

/** As bytes of UTF-8. Read as text and cut to a byte each, the first two letters are a line break. */
const NAME = Buffer.from('attachment; filename="\u010d\u010aX-Added: é"').toString('latin1');

async function start(version, route, accept, options = {}, overrides = {}) {
  const named = (ctx) => {
    ctx.responseHeaders.set('X-Name', ctx.headers.get('x-name') ?? '');
  };
  const handlers = {
    one(input, ctx) {
      named(ctx);
      if (input === 'fail') throw ctx.error('TAKEN', ROW);
      if (input === 'bad error') throw ctx.error('TAKEN', { name: ['secret'] });
      return input === 'bad' ? { ...ROW, pets: 'secret' } : ROW;
    },
    *many(input, ctx) {
      named(ctx);
      if (input !== 'fail') yield ROW;
      if (input === 'bad') yield { ...ROW, pets: 'secret' };
      if (input?.startsWith('fail')) throw ctx.error('TAKEN', ROW);
    },
    parts: () => [
      { section: 'user', value: ROW },
      { section: 'blob', value: Uint8Array.of(255) },
    ],
    *file(length, ctx) {
      named(ctx);
      ctx.responseHeaders.set('Content-Disposition', NAME);
      if (length) ctx.responseHeaders.set('Content-Length', length);
      yield Buffer.from('text');
    },
    close: vi.fn(),
    withdraw: () => true,
    statement: () => [],
    ...overrides,
  };
  const opened = await openContract(server, METHODS, { handlers });
  const send = await VERSIONS[version](
    mountGateway(opened.caller, { contracts: [opened.contract], ...options }),
  );
  const call = (name, input?, { method = 'POST', wsid = 0, headers = {} } = {}) =>
    send(method, ROUTES[route](name, wsid), { accept, ...headers }, JSON.stringify(input));
  return { ...opened, handlers, call };
}

describe.each(WAYS)('%s, %s route, %s', (...way) => {
  test('a method runs only by the HTTP methods that it allows, and only if the contract has it', async () => {
    const { call, handlers, service, host } = await start(...way);
    for (const method of ['GET', 'PUT', 'PATCH', 'DELETE'])
      expect((await call('close', undefined, { method })).status).toBe(405);
    expect(handlers.close).not.toHaveBeenCalled();
    expect((await call('close')).status).toBe(204);
    expect((await call('one', undefined, { method: 'GET' })).status).toBe(200);

    const handler = vi.fn();
    await service.stop();
    await host.serve({ queue: 'q', handler });
    expect([(await call('internal')).status, handler.mock.calls]).toEqual([404, []]);
  });

  test('ordered calls with one key go one at a time, whatever wsid they ask for', async () => {
    const [admitted, wsids] = [[], []];
    const allAdmitted = event();
    let [balance, paid] = [100, 0];
    async function withdraw(_input, ctx) {
      wsids.push(ctx.wsid);
      if (balance < 100) return [];
      await allAdmitted;
      [balance, paid] = [balance - 100, paid + 1];
      return [];
    }
    const authorize = (_request, { wsid }) => (admitted.push(wsid) === 4 && allAdmitted.resolve(), true);
    const { call } = await start(...way, { authorize }, { withdraw, statement: withdraw });
    const input = { account: 'alice' };
    const names = ['withdraw', 'statement', 'withdraw', 'statement'];
    const answers = await Promise.all(names.map((name, wsid) => call(name, input, { wsid })));
    expect([paid, answers.map(({ status }) => status)]).toEqual([1, [200, 200, 200, 200]]);
    expect(new Set([...admitted, ...wsids])).toEqual(new Set([wsidOf(METHODS.withdraw, input)]));
    expect(await call('withdraw', { account: [] }, { wsid: 1 })).toMatchObject({
      status: 400,
      text: expect.stringContaining('INVALID_INPUT'),
    });
  });

  test('only declared members leave, in outputs, items, sections and errors', async () => {
    const { call } = await start(...way);
    for (const [name, input, times] of [
      ['one', undefined, 1],
      ['one', 'fail', 1],
      ['many', undefined, 1],
      ['many', 'fail', 1],
      ['many', 'fail later', 2],
      ['parts', undefined, 1],
    ]) {
      const { text } = await call(name, input);
      expect([text.split(SHOWN).length - 1, text.includes('secret')], text).toEqual([times, false]);
    }
  });

  test('an answer that does not fit the contract does not leave', async () => {
    const { call, caller } = await start(...way);
    for (const given of [
      ['one', 'bad'],
      ['one', 'bad error'],
      ['many', 'bad'],
    ]) {
      const { text } = await call(...given);
      expect(text).toMatch(/502.*does not fit the contract/);
      expect(text).not.toContain('secret');
    }
    expect(caller.errors.map(({ code }) => code)).toEqual(Array(3).fill('INVALID_OUTPUT'));
  });

  test('a header arrives as it was given, both ways', async () => {
    const { call } = await start(...way);
    const isFile = way[1] === 'queue' || way[2] === 'application/json';
    for (const [name, input] of [['one'], ['one', 'fail'], ['many'], ['file'], ['file', '4']]) {
      const { headers } = await call(name, input, { headers: { 'x-name': NAME } });
      expect([headers['x-name'], headers['x-added']], name).toEqual([NAME, undefined]);
      if (name === 'file' && isFile) expect(headers['content-disposition']).toBe(NAME);
    }
  });

  test("crossSite: false refuses other sites' pages, unless cors admits them", async () => {
    const cors = { origins: ['https://friend.example'] };
    const { call, handlers } = await start(...way, { crossSite: false, cors });
    const from = (headers) => call('close', undefined, { headers: { host: 'shop.example', ...headers } });
    for (const headers of [
      { 'sec-fetch-site': 'cross-site' },
      { 'sec-fetch-site': 'same-site', origin: 'https://blog.shop.example' },
      { 'sec-fetch-site': 'cross-site', origin: 'http://shop.example' },
      { origin: 'https://other.example' },
      { origin: 'null' },
    ])
      expect(await from(headers)).toMatchObject({ status: 403, text: expect.stringContaining('crossSite') });
    expect(handlers.close).not.toHaveBeenCalled();
    for (const headers of [
      {},
      { 'sec-fetch-site': 'none' },
      { 'sec-fetch-site': 'same-origin', origin: 'https://public.example' },
      { 'sec-fetch-site': 'cross-site', origin: 'https://friend.example' },
      { origin: 'https://shop.example' },
    ])
      expect((await from(headers)).status).toBe(204);
  });
});

test.each(Object.keys(VERSIONS))("a single response keeps its file's name over %s", async (version) => {
  const headers = { 'Content-Length': '4', 'Content-Disposition': NAME };
  const { caller } = await openPair(server, (_ctx, sender) =>
    sender.sendResponse({ statusCode: 200, data: 'text', headers }),
  );
  const answer = await (await VERSIONS[version](mountGateway(caller)))('GET', '/api/q/0/report');
  expect([answer.headers['content-disposition'], answer.headers['x-added']]).toEqual([NAME, undefined]);
});
