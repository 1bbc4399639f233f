// What docs/go.md promises of contracts whose other end is Go.
import { describe, expect, test } from 'vitest';
import {
  batch,
  checkpoint,
  createClient,
  defineContract,
  isDeclaredError,
  serveContract,
  stream,
  unary,
} from '../../src/contract/index.js';
import { FAST_RECONNECT, openProxy } from '../support/faults.js';
import { openBus, openClient, ownServer } from '../support/harness.js';
import { openNetwork } from '../support/network.js';
import { aborted, range } from '../support/streams.js';
import { delay, pass, timed, useFakeClock } from './fake-clock.js';
import { callLikeGo, serveLikeGo } from './go-peer.js';
import { read } from './support.js';

const errors = { GONE: { status: 410 } };
const contract = defineContract({
  queue: 'q',
  partitions: 4,
  methods: {
    get: unary({ idempotent: true, errors }),
    place: unary({ key: (order) => order.shop, ordered: true }),
    store: unary({ upload: true }),
    list: stream({ cursor: (row) => row.id, errors }),
    feed: stream({ cursor: (row) => [row.day, row.id] }),
  },
});

const UNAVAILABLE = '{"error":{"code":"UNAVAILABLE","status":503,"message":"restarting"}}';
const GONE = '{"error":{"code":"GONE","status":410,"message":"it was deleted"}}';

const rows = (count, from = 1) => range(count, from).map((id) => ({ id }));
const cursorOf = ({ query }) => query.cursor && JSON.parse(query.cursor[0]);

/** The manual's Go handler, with rows 1 to `last`. `ended` hears why it stopped early, if it did. */
function listing({ last = 6, gapMs = 100, closeText = '', ended = () => {} } = {}) {
  async function write(cursor, out) {
    let error;
    out.startArraySection('list', cursor === undefined ? [] : ['resumed']);
    for (let id = (cursor ?? 0) + 1; !error && id <= last; id++)
      error = await out.sendElement(await delay(gapMs, { id }));
    out.close(closeText);
    ended(error);
  }
  return (request, out) => void write(cursorOf(request), out);
}

/** Gives each request to the next of the handlers. */
const inTurn =
  (...handlers) =>
  (request, out) =>
    handlers.shift()(request, out);

describe.each(['trailing', 'leading'])('on the %s wire', (wire) => {
  async function open() {
    const network = openNetwork();
    const callerLink = network.link();
    const client = createClient(await openBus({ connection: callerLink, wire }), contract);
    function startGo(handler) {
      const link = network.link();
      return { kill: link.cut, requests: serveLikeGo(link, wire, handler) };
    }
    async function startOurs(handlers) {
      const idle = Object.fromEntries(Object.keys(contract.methods).map((name) => [name, () => {}]));
      const host = await openBus({ connection: network.link(), wire });
      return serveContract(host, contract, { handlers: { ...idle, ...handlers } });
    }
    const callFromGo = async (request) => (await timed(callLikeGo(network.link(), wire, request))).value;
    return { client, callerLink, startGo, startOurs, callFromGo };
  }

  const readAll = async (items, each?) => (await timed(read(items, each), 600_000)).value;

  describe('a call to Go', () => {
    useFakeClock();

    test('has the method as its resource, the input as its body and the key as its wsid', async () => {
      const { client, startGo } = await open();
      const { requests } = startGo((_request, out) => out.respond(200, '{"id":1}'));
      expect((await timed(client.place({ shop: 7 }))).value).toEqual({ id: 1 });
      expect(requests).toMatchObject([{ resource: 'place', wsid: 7n, partitionNumber: 3 }]);
      expect(requests[0].json()).toEqual({ shop: 7 });
    });

    test.each([
      [410, GONE, { code: 'GONE', message: 'it was deleted' }, true],
      [404, 'no such order', { code: 'NOT_FOUND', message: 'no such order' }, false],
      [503, 'busy', { code: 'UNAVAILABLE', message: 'busy' }, false],
    ])('fails with the status %i, and is not repeated', async (status, text, expected, isDeclared) => {
      const { client, startGo } = await open();
      const { requests } = startGo((_request, out) => out.respond(status, text));
      const { error } = await timed(client.get());
      expect(error).toMatchObject({ status, ...expected });
      expect([isDeclaredError(error, contract.methods.get), requests.length]).toEqual([isDeclared, 1]);
    });

    test('waits for a service that has yet to start', async () => {
      const { client, startGo } = await open();
      const call = client.place({ shop: 1 });
      await pass(3000);
      const { requests } = startGo((_request, out) => out.respond(200, '1'));
      expect([(await timed(call)).value, requests.length]).toEqual([1, 1]);
    });

    test.each([{}, { retry: false }])('runs once under a backlog, with the options %j', async (options) => {
      const { client, startGo } = await open();
      const { requests } = startGo(async (request, out) => out.respond(200, await delay(100, request.body)));
      const { value } = await timed(
        Promise.all(range(80).map((n) => client.get(n, { wsid: 1, ...options }))),
      );
      await pass(10_000);
      expect([value, requests.length]).toEqual([range(80), 80]);
    });

    test('runs once under a backlog, beside an instance of ours that takes the probes', async () => {
      const { client, startGo, startOurs } = await open();
      const { requests } = startGo(async (request, out) => out.respond(200, await delay(100, request.body)));
      let runs = 0;
      await startOurs({ get: (n) => (runs++, n) });
      const { value } = await timed(
        Promise.all(range(160).map((n) => client.get(n, { wsid: 1, timeout: 60_000 }))),
      );
      await pass(10_000);
      expect([value, requests.length + runs]).toEqual([range(160), 160]);
      expect(requests.length).toBeGreaterThan(50);
    });

    test('times out if the service dies with it, though it is idempotent', async () => {
      const { client, startGo } = await open();
      const old = startGo(() => old.kill());
      const call = timed(client.get());
      const { requests } = await delay(100).then(() => startGo((_request, out) => out.respond(200)));
      expect([(await call).error?.code, old.requests.length, requests.length]).toEqual(['TIMEOUT', 1, 0]);
    });

    test('cannot carry an upload, or a body over three quarters of max_payload', async () => {
      const { client, startGo } = await open();
      const { requests } = startGo((request, out) => out.respond(200, String(request.body.length)));
      const upload = await timed(client.store(undefined, { upload: Uint8Array.of(1) }));
      const large = await timed(client.get('x'.repeat(800_000)));
      expect([upload.error?.code, large.error?.code, requests]).toEqual(['NO_RESPONDERS', 'TOO_LARGE', []]);
      expect((await timed(client.get('x'.repeat(780_000)))).value).toBe(780_002);
    });

    test('leaves uploads to our instances on a shared queue', async () => {
      const { client, startGo, startOurs } = await open();
      const { requests } = startGo((_request, out) => out.respond(500));
      await startOurs({ store: async (_input, { upload }) => (await read(upload)).items.length });
      const calls = range(8).map(() => client.store(undefined, { upload: Uint8Array.of(1) }));
      expect([(await timed(Promise.all(calls))).value, requests]).toEqual([Array(8).fill(1), []]);
    });
  });

  describe('a stream from Go', () => {
    useFakeClock();

    /** Kills the service after row 3, and starts another `downMs` later. */
    async function acrossKill(options, downMs) {
      const { client, startGo } = await open();
      const old = startGo(listing());
      let requests = [];
      const reading = read(client.list(undefined, options), ({ id }) => {
        if (id !== 3) return;
        old.kill();
        setTimeout(() => ({ requests } = startGo(listing())), downMs);
      });
      const { value, ms } = await timed(reading, 600_000);
      return { ...value, ms, requests };
    }

    test.each([
      [{ idleTimeout: 2000 }, 2000],
      [{}, 300_000],
    ])('goes on after a kill, with the options %j, after %i ms of silence', async (options, silenceMs) => {
      const { items, error, ms, requests } = await acrossKill(options, 500);
      expect([items, error]).toEqual([rows(6), undefined]);
      expect(requests).toMatchObject([{ query: { cursor: ['3'], delivered: ['3'] } }]);
      expect(ms).toBeGreaterThan(silenceMs);
      expect(ms).toBeLessThan(silenceMs * 1.05 + 1000);
    });

    test('waits for a slow restart only with resumeFor', async () => {
      expect(await acrossKill({ idleTimeout: 2000 }, 20_000)).toMatchObject({
        items: rows(3),
        error: { code: 'NO_RESPONDERS' },
      });
      expect((await acrossKill({ idleTimeout: 2000, resumeFor: 30_000 }, 20_000)).items).toEqual(rows(6));
    });

    test('must begin within 30 s, unless it is given a time', async () => {
      const { client, startGo } = await open();
      startGo(listing({ last: 1, gapMs: 35_000 }));
      expect(await readAll(client.list())).toMatchObject({ items: [], error: { code: 'TIMEOUT' } });
      expect(await readAll(client.list(undefined, { idleTimeout: 40_000 }))).toEqual({ items: rows(1) });
    });

    test('outlasts its idleTimeout by repeating a checkpoint', async () => {
      const { client, startGo } = await open();
      const { requests } = startGo(async (_request, out) => {
        for (let count = 0; count < 10; count++)
          await out.objectSection('$checkpoint', [], await delay(1000, 0));
        out.startArraySection('list');
        await out.sendElement({ id: 1 });
        out.close();
      });
      expect(await readAll(client.list(undefined, { idleTimeout: 2000 }))).toEqual({ items: rows(1) });
      expect(requests).toHaveLength(1);
    });

    test('goes on at once after a 503, as a close text or as a response', async () => {
      const { client, startGo } = await open();
      const refusing = (_request, out) => out.respond(503, 'busy');
      const { requests } = startGo(inTurn(listing({ last: 3, closeText: UNAVAILABLE }), refusing, listing()));
      const { value, ms } = await timed(read(client.list()));
      expect([value, requests.map(cursorOf)]).toEqual([{ items: rows(6) }, [undefined, 3, 3]]);
      expect(ms).toBeLessThan(2000);
    });

    test.each([
      ['the database is down', { code: 'INTERNAL', status: 500, message: 'the database is down' }],
      [GONE, { code: 'GONE', status: 410 }],
    ])('ends with the close text %s', async (closeText, error) => {
      const { client, startGo } = await open();
      startGo(listing({ last: 3, closeText }));
      expect(await readAll(client.list())).toMatchObject({ items: rows(3), error });
    });

    test.each([
      ['does not confirm the cursor', [], 4],
      ['confirms the cursor, but starts over', ['resumed'], 1],
      ['repeats the row at the cursor', ['resumed'], 3],
    ])('fails if the handler %s', async (_what, path, id) => {
      const { client, startGo } = await open();
      const careless = async (_request, out) => {
        out.startArraySection('list', path);
        await out.sendElement({ id });
        out.close();
      };
      startGo(inTurn(listing({ last: 3, closeText: UNAVAILABLE }), careless));
      expect(await readAll(client.list())).toMatchObject({
        items: rows(3),
        error: { code: 'RESUME_FAILED' },
      });
    });

    test('goes on from a checkpoint, which may be a tuple and is no item', async () => {
      const { client, startGo } = await open();
      const sending = (row, path, closeText) => async (_request, out) => {
        out.startArraySection('feed', path);
        await out.sendElement(row);
        await out.objectSection('$checkpoint', path, [row.day, 50]);
        out.close(closeText);
      };
      const items = [
        { day: 'mon', id: 1 },
        { day: 'tue', id: 51 },
      ];
      const { requests } = startGo(
        inTurn(sending(items[0], [], UNAVAILABLE), sending(items[1], ['resumed'])),
      );
      expect(await readAll(client.feed())).toEqual({ items });
      expect(requests.map(({ query }) => query)).toMatchObject([
        { checkpoints: ['true'] },
        { cursor: ['["mon",50]'], delivered: ['1'] },
      ]);
    });

    test.each([
      ['is heard', false, 'no consumer'],
      ['is lost', true, 'timeout expired'],
    ])('stops only a leading handler when its cancel %s', async (_what, isLost, reason) => {
      const { client, callerLink, startGo } = await open();
      const reasons = [];
      startGo(listing({ last: 50, ended: (error) => reasons.push(error) }));
      const controller = new AbortController();
      await readAll(client.list(undefined, { signal: controller.signal }), () => {
        if (isLost) callerLink.cut();
        controller.abort();
      });
      await pass(10_200);
      expect(reasons).toEqual([wire === 'leading' ? reason : undefined]);
    });
  });

  describe('when our connection drops', () => {
    async function openBehindProxy(handler) {
      const server = await ownServer();
      const proxy = await openProxy(server);
      const connection = await openClient(server);
      serveLikeGo(connection, wire, handler);
      await connection.flush();
      const bus = await openBus({ servers: proxy.url, wire, connectionOptions: FAST_RECONNECT });
      return { proxy, client: createClient(bus, contract) };
    }

    test('a stream from Go goes on', async () => {
      const stalling = (_request, out) => {
        out.startArraySection('list');
        void out.sendElement({ id: 1 });
      };
      const { client, proxy } = await openBehindProxy(inTurn(stalling, listing({ gapMs: 0 })));
      expect(await read(client.list(), ({ id }) => id === 1 && proxy.cut())).toEqual({ items: rows(6) });
    });

    test('an idempotent call to Go is sent again', async () => {
      const answering = (_request, out) => out.respond(200, '"again"');
      const { client, proxy } = await openBehindProxy(inTurn(() => proxy.cut(), answering));
      expect(await client.get()).toBe('again');
    });
  });

  describe('a Go caller', () => {
    useFakeClock();

    test('gets JSON, 204 or an error', async () => {
      const { startOurs, callFromGo } = await open();
      await startOurs({
        get(input, ctx) {
          if (input === 0) throw ctx.error('GONE');
          return input;
        },
      });
      const get = (body?) => callFromGo({ resource: 'get', body });
      expect([await get('{"id":1}'), await get(), await get('0')]).toMatchObject([
        { status: 200, body: { id: 1 } },
        { status: 204, body: undefined },
        { status: 410, body: { error: { code: 'GONE', status: 410 } } },
      ]);
    });

    test.each([0, 7])('reaches an ordered method under its key, with the wsid %i', async (wsid) => {
      const { startOurs, callFromGo } = await open();
      await startOurs({ place: (_order, ctx) => String(ctx.wsid) });
      expect(await callFromGo({ resource: 'place', wsid, body: '{"shop":7}' })).toEqual({
        status: 200,
        body: '7',
      });
    });

    test('gets rows one by one after its cursor, and checkpoints only if it asks', async () => {
      const { startOurs, callFromGo } = await open();
      await startOurs({ list: (_input, { cursor = 0 }) => [batch(rows(20, cursor + 1)), checkpoint(99)] });
      const list = async (query) => (await callFromGo({ resource: 'list', query })).sections;
      expect(await list({})).toEqual([{ type: 'list', path: [], values: rows(20) }]);
      expect(await list({ cursor: '5', checkpoints: 'true' })).toEqual([
        { type: 'list', path: ['resumed'], values: rows(20, 6) },
        { type: '$checkpoint', path: ['resumed'], values: [99] },
      ]);
    });

    test('gets an error midway as a section, and its message as the close text', async () => {
      const { startOurs, callFromGo } = await open();
      await startOurs({
        *list(_input, ctx) {
          yield { id: 1 };
          throw ctx.error('GONE');
        },
      });
      const { sections, error } = await callFromGo({ resource: 'list' });
      expect(sections).toMatchObject([
        { type: 'list', values: rows(1) },
        { type: '$error', values: [{ error: { code: 'GONE', status: 410, message: error } }] },
      ]);
    });

    test('that will resume is told so by a 503 when the service stops', async () => {
      const { startOurs, callFromGo } = await open();
      const service = await startOurs({
        async *list(_input, { signal }) {
          yield { id: 1 };
          setTimeout(() => service.stop(), 100);
          await aborted(signal);
        },
      });
      const { sections, error } = await callFromGo({ resource: 'list', query: { resumable: 'true' } });
      expect(sections).toMatchObject([{ values: rows(1) }]);
      expect(JSON.parse(error)).toMatchObject({ error: { code: 'UNAVAILABLE', status: 503 } });
    });
  });
});

describe('a service of ours that once looked like a slow Go one', () => {
  useFakeClock();

  test('is sent a lost request again', async () => {
    const network = openNetwork();
    const client = createClient(await openBus({ connection: network.link() }), contract);
    const idle = Object.fromEntries(Object.keys(contract.methods).map((name) => [name, () => {}]));
    const handlers = { ...idle, get: (ms) => delay(ms, ms) };
    await serveContract(await openBus({ connection: network.link() }), contract, { handlers });
    network.loses = (subject) => subject.startsWith('_IBUS.'); // the probes
    expect((await timed(client.get(2000))).value).toBe(2000);

    network.loses = () => true;
    setTimeout(() => (network.loses = () => false), 100);
    expect(await timed(client.get(0))).toMatchObject({ value: 0 });
  });
});
