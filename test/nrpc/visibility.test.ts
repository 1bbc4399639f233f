import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { format } from 'node:util';
import createDebug from 'debug';
import { firstValueFrom } from 'rxjs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { NrpcError } from '../../src/nrpc/index.js';
import { openClient, sharedServer } from '../support/harness.js';
import { collect, openStock, stalling } from '../support/nrpc.js';
import { discovered, repliesTo } from '../support/services.js';
import { event } from '../support/streams.js';

const server = sharedServer();
const getItem = ({ itemName }) => (itemName ? {} : Promise.reject(new NrpcError('CLIENT', 'no such item')));

describe('discovery', () => {
  test('lists a server with an endpoint for each method that it serves', async () => {
    const serve = { queueGroup: 'g', version: '1.2.3', metadata: { team: 'a' } };
    const { service } = await openStock(server, { getItem, listItems: () => [] }, { serve });
    const [info] = await discovered(await openClient(server), 'info', 1);
    expect(info).toEqual(service.info());
    expect(info).toMatchObject({
      name: 'depot_Stock',
      version: '1.2.3',
      metadata: { team: 'a', 'nrpc.service': 'depot.Stock' },
      endpoints: [
        { name: 'GetItem', subject: 'acme.v1.*.stock.getitem', queue_group: 'g' },
        { name: 'ListItems', metadata: { 'nrpc.pattern': 'streamed' } },
      ],
    });
  });

  test('counts calls and errors, but not a caller who leaves as one', async () => {
    const seen = event();
    const { stock } = await openStock(server, { getItem, listItems: stalling(seen) });
    const peer = await openClient(server);
    await stock.getItem({ itemName: 'bolt' });
    await peer.request('acme.v1.eu.stock.getitem', Uint8Array.of(0x0a, 9));
    await collect(stock.getItem({}));
    await firstValueFrom(stock.listItems({}));
    await seen;
    const [{ endpoints }] = await discovered(peer, 'stats', 1);
    expect(endpoints).toMatchObject([
      { num_requests: 3, num_errors: 2, last_error: 'no such item' },
      { num_requests: 1, num_errors: 0 },
    ]);
  });

  test('can be turned off', async () => {
    const { host } = await openStock(server, {}, { serve: { discovery: false } });
    expect(
      await repliesTo(await openClient(server), host, '$SRV.PING').then((all) =>
        all.filter(({ data }) => data.length),
      ),
    ).toEqual([]);
  });

  describe('for a user without $SRV', () => {
    const guarded = sharedServer({
      config:
        'authorization { users: [{ user: u, password: p, permissions: { subscribe: ["acme.>", "_INBOX.>"] } }] }',
    });
    const as = { connectionOptions: { user: 'u', pass: 'p' } };

    test.for([
      [undefined, []],
      [true, ['PERMISSION']],
    ])('discovery: %s serves, and reports %j', async ([discovery, codes]) => {
      const { stock, host } = await openStock(
        guarded,
        { ping() {} },
        { caller: as, host: as, serve: { discovery } },
      );
      await stock.ping();
      expect(host.errors.map(({ code }) => code)).toEqual(codes);
    });
  });
});

test('each call starts and ends once on the diagnostics channels of nRPC, and not on those of ibus', async () => {
  const seen = {};
  for (const channel of ['nrpc:request', 'nrpc:handle', 'request', 'handle'])
    for (const name of [`ibus:${channel}:start`, `ibus:${channel}:end`]) {
      const listener = ({ service, method, statusCode, error }) =>
        (seen[name] ??= []).push([service, method, statusCode, error?.code].filter(Boolean).join(' '));
      subscribe(name, listener);
      onTestFinished(() => void unsubscribe(name, listener));
    }
  const { stock } = await openStock(server, { getItem, listItems: () => [{}] });
  await collect(stock.getItem({}));
  await collect(stock.listItems({}));
  await (await openClient(server)).request('acme.v1.eu.stock.nosuch');
  const starts = ['depot.Stock GetItem', 'depot.Stock ListItems'];
  const ends = ['depot.Stock GetItem 400 REMOTE', 'depot.Stock ListItems'];
  expect(seen).toEqual({
    'ibus:nrpc:request:start': starts,
    'ibus:nrpc:request:end': ends,
    'ibus:nrpc:handle:start': [...starts, 'depot.Stock'],
    'ibus:nrpc:handle:end': [...ends, 'depot.Stock 400 REMOTE'],
  });
});

test('verbose shows the messages of both sides, and is otherwise silent', async () => {
  const lines = [];
  const log = vi.spyOn(createDebug, 'log').mockImplementation((...args) => lines.push(format(...args)));
  onTestFinished(() => log.mockRestore());
  async function run(options) {
    const methods = { getItem, listItems: () => [{ serial: 1n }] };
    const { stock, service } = await openStock(server, methods, {
      caller: options,
      host: options,
      client: { encoding: 'json' },
    });
    await collect(stock.listItems({ count: 1 }));
    await collect(stock.getItem({}));
    await service.stop();
  }
  await run({});
  expect(lines).toEqual([]);
  await run({ verbose: true });
  for (const side of ['requester', 'handler']) {
    const text = lines.filter((line) => line.includes(`ibus:${side}`)).join('\n');
    expect(text).toMatch(/stock\.listitems\.json .* request \{"count":1\}[^]*message \{"serial":"1"\}/);
    expect(text).toMatch(/end of stream after 1 items[^]*error CLIENT no such item/);
  }
});
