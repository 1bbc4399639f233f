// One contract, whose client, gateway and service come from different builds.
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { failure, read } from '../contract/support.js';
import { sharedServer } from '../support/harness.js';
import { listen } from '../support/http.js';
import { aborted, event, range } from '../support/streams.js';
import { bothWays, BUILDS, openBusOf, SINCE_1_1 } from './builds.js';

const server = sharedServer();

const Ref = z.object({ id: z.number() });
const Row = z.object({ id: z.number(), at: z.string().transform((text) => new Date(text)) });
const sent = (id) => ({ id, at: new Date(id).toISOString() });
const received = (id) => ({ id, at: new Date(id) });

function contractOf(build) {
  const { bytes, defineContract, stream, unary } = BUILDS[build];
  const errors = { GONE: { status: 410, data: Ref } };
  return defineContract({
    queue: 'q',
    partitions: 4,
    methods: {
      get: unary({ input: Ref, output: Row, errors, idempotent: true }),
      place: unary({ input: z.string(), key: (name) => name, ordered: true }),
      store: unary({ input: Ref, upload: true }),
      list: stream({ item: Row, errors, cursor: (row) => row.id }),
      names: stream({ item: z.string(), cursor: (name) => name }),
      report: stream({ sections: { total: z.number(), rows: Row } }),
      file: stream({ item: bytes }),
    },
  });
}

/** Every mix of a release and the current build, over the bus and through a gateway. */
const ROUTES = bothWays(SINCE_1_1).flatMap(([one, other]) => [
  { client: one, gateway: 'none', service: other },
  { client: one, gateway: other, service: other },
  { client: one, gateway: other, service: one },
  { client: one, gateway: one, service: other },
]);

describe.each(ROUTES)('client $client, gateway $gateway, service $service', (builds) => {
  const openBus = (build) => openBusOf(build, { servers: server.url, queues: { q: 4 } });

  async function serve(handlers, build = builds.service) {
    const contract = contractOf(build);
    const idle = Object.fromEntries(Object.keys(contract.methods).map((name) => [name, () => {}]));
    return BUILDS[build].serveContract(await openBus(build), contract, {
      handlers: { ...idle, ...handlers },
    });
  }

  /** Serves the handlers, and gives a client with the service and the gateway's server. */
  async function open(handlers) {
    const service = await serve(handlers);
    const { createClient, createHttpClient } = BUILDS[builds.client];
    const contract = contractOf(builds.client);
    if (builds.gateway === 'none')
      return { service, client: createClient(await openBus(builds.client), contract) };
    const options = { contracts: [contractOf(builds.gateway)] };
    const http = await listen(BUILDS[builds.gateway].createGateway(await openBus(builds.gateway), options));
    return { service, http, client: createHttpClient(contract, { url: `${http.url}/api` }) };
  }

  test('a value and headers go there and back', async () => {
    const { client } = await open({
      get({ id }, ctx) {
        ctx.responseHeaders.set('x-seen', ctx.headers.get('x-user'));
        return sent(id);
      },
    });
    let seen;
    const options = { headers: { 'x-user': 'ann' }, onHeaders: (headers) => (seen = headers.get('x-seen')) };
    expect([await client.get({ id: 7 }, options), seen]).toEqual([received(7), 'ann']);
    expect(await client.place('nothing comes back')).toBeUndefined();
  });

  test('a key gives the same wsid in every build', async () => {
    const { client } = await open({ place: (_name, { wsid }) => String(wsid) });
    // The published FNV-1a test vector for "a", read as a signed number.
    expect(await client.place('a')).toBe(String(BigInt.asIntN(64, 0xaf63dc4c8601ec8cn)));
  });

  test('errors keep their code, status and data', async () => {
    const { client } = await open({
      get({ id }, ctx) {
        if (id === 1) throw ctx.error('GONE', { id });
        throw id === 2 ? new BUILDS[builds.service].StatusError(403, 'not yours') : new Error('secret');
      },
      async *list(_input, ctx) {
        yield sent(1);
        throw ctx.error('GONE', { id: 2 });
      },
    });
    expect(await Promise.all([1, 2, 3, 'text'].map((id) => failure(client.get({ id }))))).toMatchObject([
      { code: 'GONE', status: 410, data: { id: 1 } },
      { code: 'FORBIDDEN', status: 403, message: 'not yours' },
      { code: 'INTERNAL', status: 500 },
      { code: 'INVALID_INPUT', status: 400, data: { issues: [{ path: ['id'] }] } },
    ]);
    expect(await read(client.list())).toMatchObject({
      items: [received(1)],
      error: { code: 'GONE', status: 410, data: { id: 2 } },
    });
  });

  test('items, batches, sections and bytes arrive', async () => {
    const parts = (row) => [
      { section: 'total', value: 1 },
      { section: 'rows', value: row },
    ];
    const { client } = await open({
      list: () => [sent(0), BUILDS[builds.service].batch(range(500, 1).map(sent))],
      report: () => parts(sent(1)),
      file: () => [Uint8Array.of(0, 255), Uint8Array.of(10)],
    });
    expect(await read(client.list())).toEqual({ items: range(501).map(received) });
    expect(await read(client.report())).toEqual({ items: parts(received(1)) });
    expect([...(await buffer(client.file()))]).toEqual([0, 255, 10]);
  });

  test('an upload arrives with its input', async () => {
    const upload = Buffer.from(range(300_000).map((index) => index % 251));
    const { client } = await open({
      store: async ({ id }, ctx) => [id, upload.equals(await buffer(ctx.upload))],
    });
    expect(await client.store({ id: 3 }, { upload })).toEqual([3, true]);
  });

  test.each(['7', 'é "a"/b', 7])('the cursor %j reaches the handler as it was given', async (cursor) => {
    const { client } = await open({ names: (_input, ctx) => [`after ${JSON.stringify(ctx.cursor)}`] });
    expect(await read(client.names(undefined, { cursor }))).toEqual({
      items: [`after ${JSON.stringify(cursor)}`],
    });
  });

  test('leaving a stream cancels its handler', async () => {
    const left = event();
    const { client } = await open({
      async *list(_input, ctx) {
        yield sent(1);
        left.resolve(await aborted(ctx.signal));
      },
    });
    for await (const row of client.list()) if (row.id === 1) break;
    expect(await left).toMatchObject({ code: 'NO_CONSUMER' });
  });

  /** Gives rows 1 to 3 and waits. Asked to go on, it gives the rest up to 6. */
  async function* list(_input, { cursor, signal }) {
    if (cursor !== undefined) return yield* range(6 - cursor, cursor + 1).map(sent);
    yield* [1, 2, 3].map(sent);
    await aborted(signal);
  }

  test('a stream goes on at an instance of the other build when its own stops', async () => {
    const { client, service } = await open({ list });
    const other = builds.service === builds.client ? builds.gateway : builds.client;
    const rows = await read(client.list(), async ({ id }) => {
      if (id !== 3) return;
      await serve({ list }, other);
      void service.stop();
    });
    expect(rows).toEqual({ items: range(6, 1).map(received) });
  });

  if (builds.gateway === 'none') return;

  test('a stream goes on after its HTTP connection is cut', async () => {
    const { client, http } = await open({ list });
    const rows = await read(client.list(), ({ id }) => id === 3 && http.closeAllConnections());
    expect(rows).toEqual({ items: range(6, 1).map(received) });
  });
});
