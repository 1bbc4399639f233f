// Checkpoints, tuple cursors, `ctx.delivered` and the quick move from a dead instance, beside releases without them.
import { describe, expect, test } from 'vitest';
import { delay, pass, timed, useFakeClock } from '../contract/fake-clock.js';
import { read } from '../contract/support.js';
import { sharedServer } from '../support/harness.js';
import { listen } from '../support/http.js';
import { openNetwork } from '../support/network.js';
import { aborted, range } from '../support/streams.js';
import { BUILDS, EVERY_RELEASE, openBusOf } from './builds.js';

const { checkpoint, createClient } = BUILDS.current;
const server = sharedServer();
const queues = { q: 4 };
const rows = (count, from = 1) => range(count, from).map((id) => ({ id, day: 'mon', at: id * 10 }));

const CURSORS = { id: (row) => row.id, at: (row) => row.at, tuple: (row) => [row.day, row.id] };

function contractOf(build, cursor = CURSORS.id) {
  const { defineContract, stream } = BUILDS[build];
  return defineContract({ queue: 'q', partitions: 4, methods: { list: stream({ cursor }) } });
}

/** The first call gets rows 1 to 3 and `extra`, and then waits. A later one gets the rest up to 6. */
function feed({ extra = [], idOf = (cursor) => cursor } = {}) {
  const calls = [];
  async function* list(_input, { cursor, delivered, signal }) {
    calls.push({ cursor, delivered });
    if (cursor !== undefined) return yield* rows(6).filter(({ id }) => id > idOf(cursor));
    yield* [...rows(2), ...extra, ...rows(1, 3)];
    await aborted(signal);
  }
  return { list, calls };
}

/** `cursorIn(build)` is the cursor function in that build's copy of the contract. */
async function open(builds, list, cursorIn = () => CURSORS.id) {
  const openBus = (build) => openBusOf(build, { servers: server.url, queues });
  const contractIn = (build) => contractOf(build, cursorIn(build));
  const serve = async () =>
    BUILDS[builds.service].serveContract(await openBus(builds.service), contractIn(builds.service), {
      handlers: { list },
    });
  const first = await serve();
  async function replaceService() {
    await serve();
    void first.stop();
  }

  const caller = BUILDS[builds.client];
  const contract = contractIn(builds.client);
  if (builds.gateway === 'none')
    return { client: caller.createClient(await openBus(builds.client), contract), interrupt: replaceService };
  const options = { contracts: [contractIn(builds.gateway)] };
  const http = await listen(BUILDS[builds.gateway].createGateway(await openBus(builds.gateway), options));
  const client = caller.createHttpClient(contract, { url: `${http.url}/api` });
  return { client, interrupt: () => http.closeAllConnections() };
}

const readAcrossBreak = ({ client, interrupt }) => read(client.list(), ({ id }) => id === 3 && interrupt());

const ROUTE = 'client $client, gateway $gateway, service $service';
const routes = (...list) => list.map(([client, gateway, service]) => ({ client, gateway, service }));

const OLD_CALLERS = routes(
  ['1.1', 'none', 'current'],
  ['1.1', 'current', 'current'],
  ['1.1', '1.1', 'current'],
  ['current', '1.1', 'current'],
);
const OLD_SERVICES = routes(['current', 'none', '1.1'], ['current', 'current', '1.1']);

describe.each(OLD_CALLERS)(ROUTE, (builds) => {
  test('a checkpoint is no item, and a resume has no count of delivered items', async () => {
    const { list, calls } = feed({ extra: [checkpoint(2.5)] });
    expect(await readAcrossBreak(await open(builds, list))).toEqual({ items: rows(6) });
    expect(calls.at(-1)).toEqual({ cursor: 3, delivered: 0 });
  });

  test('a method with tuples fails before its first item', async () => {
    const { client } = await open(builds, feed().list, () => CURSORS.tuple);
    expect(await read(client.list())).toMatchObject({ items: [], error: { code: 'INVALID_ARGUMENT' } });
  });
});

describe.each(OLD_SERVICES)(ROUTE, (builds) => {
  test('a look back repeats no row, and the handler is not told what was delivered', async () => {
    const { list, calls } = feed({ idOf: (at) => at / 10 });
    expect(await readAcrossBreak(await open(builds, list, () => CURSORS.at))).toEqual({ items: rows(6) });
    expect(calls.at(-1)).toEqual({ cursor: 20, delivered: undefined });
  });
});

const TUPLE_ROUTES = [
  ...OLD_SERVICES,
  ...routes(['current', '1.1', 'current'], ['current', '1.1', '1.1'], ['1.1', 'none', 'current']),
];

describe.each(TUPLE_ROUTES)(`with tuples only in the current contract: ${ROUTE}`, (builds) => {
  const cursorIn = (build) => (build === 'current' ? CURSORS.tuple : CURSORS.id);
  const isClientNew = builds.client === 'current';

  test('a broken stream fails, and no handler sees a cursor of the other shape', async () => {
    const { list, calls } = feed();
    expect(await readAcrossBreak(await open(builds, list, cursorIn))).toMatchObject({
      items: rows(3),
      error: { code: isClientNew ? 'RESUME_FAILED' : 'INVALID_INPUT' },
    });
    expect(calls).toHaveLength(1);
  });

  test('a given cursor is refused', async () => {
    const { list, calls } = feed();
    const { client } = await open(builds, list, cursorIn);
    const result = await read(client.list(undefined, { cursor: isClientNew ? ['mon', 3] : 3 }));
    expect([result, calls]).toMatchObject([{ items: [], error: { code: 'INVALID_INPUT' } }, []]);
  });
});

describe('in memory', () => {
  useFakeClock();

  /** Returns a function that opens a bus of a build, which can be killed. */
  function openFleet() {
    const network = openNetwork();
    return async (build) => {
      const link = network.link();
      return Object.assign(await openBusOf(build, { connection: link, queues }), { kill: link.cut });
    };
  }

  async function sendRows(out, path, items) {
    out.startArraySection('list', path);
    for (const item of items) await out.sendElement('', item);
  }

  /** Serves without a contract, as 1.0 must. */
  const serveByHand = (bus, write) =>
    bus.serve({
      queue: 'q',
      async handler(ctx, sender, { query }) {
        const out = sender.sendParallelResponse2();
        await write(out, query, ctx.signal);
        out.close();
      },
    });

  test.each(EVERY_RELEASE)(
    'a stream leaves a dead %s service at once, from its checkpoint',
    async (build) => {
      const join = openFleet();
      const [old, next] = [await join(build), await join(build)];
      await serveByHand(old, async (out, _query, signal) => {
        await sendRows(out, [], rows(3));
        await out.objectSection('$checkpoint', [], 9);
        await aborted(signal);
      });
      const reading = read(createClient(await join('current'), contractOf('current')).list());
      await pass(2300);
      await serveByHand(next, (out, { cursor }) =>
        sendRows(out, ['resumed'], rows(1, Number(cursor[0]) + 1)),
      );
      old.kill();
      const { value, ms } = await timed(reading);
      expect(value).toEqual({ items: [...rows(3), ...rows(1, 10)] });
      expect(ms).toBeLessThan(500);
    },
  );

  test.each(EVERY_RELEASE)('a quiet stream stays with its %s service', async (build) => {
    const join = openFleet();
    let calls = 0;
    await serveByHand(await join(build), async (out) => {
      calls++;
      await sendRows(out, [], rows(1));
      await delay(60_000);
      await sendRows(out, [], rows(1, 2));
    });
    const client = createClient(await join('current'), contractOf('current'));
    expect([(await timed(read(client.list()))).value, calls]).toEqual([{ items: rows(2) }, 1]);
  });

  test('a 1.0 service that ignores a tuple gives no wrong rows', async () => {
    const join = openFleet();
    await serveByHand(await join('1.0'), (out) => sendRows(out, [], rows(6)));
    const client = createClient(await join('current'), contractOf('current', CURSORS.tuple));
    expect((await timed(read(client.list(undefined, { cursor: ['mon', 3] })))).value).toMatchObject({
      items: [],
      error: { code: 'RESUME_FAILED' },
    });
  });

  test.each(EVERY_RELEASE)("a %s bus that reads a contract's stream gets no checkpoint", async (build) => {
    const join = openFleet();
    const handlers = { list: () => [checkpoint(0), ...rows(2), checkpoint(9)] };
    await BUILDS.current.serveContract(await join('current'), contractOf('current'), { handlers });
    const caller = await join(build);
    async function readElements() {
      const { sections } = await caller.sendRequest2({ queueId: 'q', resource: 'list' });
      const found = [];
      for await (const { type, elements } of sections)
        for await (const element of elements) found.push([type, element.json()]);
      return found;
    }
    expect((await timed(readElements())).value).toEqual(rows(2).map((row) => ['list', row]));
  });
});
