// What browsers, download tools and generated clients do with the gateway.
import { describe, expect, test, vi } from 'vitest';
import { bytes, createHttpClient, stream, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { read } from '../contract/support.js';
import { sharedServer } from '../support/harness.js';
import { hastenHeartbeats, listen, mountGateway, open, openContractGateway } from '../support/http.js';
import { aborted, event } from '../support/streams.js';

const server = sharedServer();

test('an input that is spread over the query is refused, not ignored', async () => {
  const count = vi.fn();
  const { send } = await openContractGateway(server, { count: unary({ idempotent: true }) }, { count });
  const { status, text } = await send('count?input[shop]=Oslo');
  expect([status, text, count.mock.calls]).toEqual([400, expect.stringContaining('input[shop]'), []]);
});

test("an input in a GET's body is refused, not ignored", async () => {
  const count = vi.fn();
  const { send } = await openContractGateway(server, { count: unary({ idempotent: true }) }, { count });
  const { status, text } = await send('count', {
    method: 'GET',
    headers: { 'Content-Length': '1' },
    body: '7',
  });
  expect([status, text, count.mock.calls]).toEqual([400, expect.stringContaining('not in its body'), []]);
});

test('a gateway that was not given a contract says so', async () => {
  const { caller } = await openContractGateway(server, { count: unary() }, { count: () => 1 });
  const { url } = await listen(mountGateway(caller));
  const answer = await fetch(`${url}/api/q/count`, { method: 'POST' });
  expect([answer.status, await answer.text()]).toEqual([400, expect.stringContaining('add the contract')]);
});

test.each([407, 408, 421])("a handler's %i is not for fetch to act on", async (status) => {
  const charge = vi.fn(() => Promise.reject(new StatusError(status, 'the bank said no')));
  const methods = { charge: unary(), list: stream() };
  const { client, post } = await openContractGateway(server, methods, { charge, list: charge });
  await expect(client.charge()).rejects.toMatchObject({ name: 'RpcError', status });
  expect(charge).toHaveBeenCalledOnce();
  for (const path of ['charge', 'list', '0/charge'])
    expect(await post(path)).toMatchObject({ status: 400, headers: { 'ibus-status': String(status) } });
});

describe.each(['part', '0/part'])('a part of a file, at %s,', (path) => {
  async function ask(range) {
    function* part(_input, { responseHeaders }) {
      responseHeaders.set('Content-Type', 'text/plain');
      responseHeaders.set('Content-Range', range);
      if (range.includes('*/')) throw new StatusError(416, 'the file is shorter');
      yield Buffer.from('cd');
    }
    const methods = { part: stream({ item: bytes, idempotent: true }) };
    return (await openContractGateway(server, methods, { part })).send(path);
  }

  test.each([
    ['bytes 2-3/4', 206],
    ['bytes */4', 416],
  ])('with %s is a %i', async (range, status) => {
    expect(await ask(range)).toMatchObject({ status, headers: { 'content-range': range } });
  });

  test('with a range that cannot be read is a 502', async () => {
    expect((await ask('2-3')).status).toBe(502);
  });
});

test.each(['feed', '0/feed'])(
  'quiet NDJSON at %s is kept alive, and each line still parses',
  async (path) => {
    hastenHeartbeats();
    const heard = event();
    async function* feed() {
      yield 1;
      yield await heard.then(() => 2);
    }
    const { url } = await openContractGateway(server, { feed: stream({ idempotent: true }) }, { feed });
    let text = '';
    for await (const chunk of await open(url, `/api/q/${path}`, {
      headers: { accept: 'application/x-ndjson' },
    }))
      if ((text += chunk).endsWith('\n ')) heard.resolve();
    const records = text
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line));
    expect(records.flatMap(({ item, element }) => item ?? element ?? [])).toEqual([1, 2]);
  },
);

test('a closing gateway hands a feed over at once, and the client goes on at the next', async () => {
  async function* feed(_input, ctx) {
    if (ctx.cursor !== undefined) return yield ctx.cursor + 1;
    yield 1;
    await aborted(ctx.signal);
  }
  const methods = { feed: stream({ cursor: (row) => row }) };
  const { gateway, caller, contract } = await openContractGateway(server, methods, { feed });
  let current = gateway;
  const { url } = await listen((request, response) => current(request, response));
  const client = createHttpClient(contract, { url: `${url}/api` });
  async function deploy(item) {
    if (item !== 1) return;
    current = mountGateway(caller, { contracts: [contract] });
    await gateway.close({ graceMs: Infinity });
  }
  expect(await read(client.feed(), deploy)).toEqual({ items: [1, 2], error: undefined });
});
