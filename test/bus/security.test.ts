import { readFileSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { openBus, openClient, openClientV3, ownServer } from '../support/harness.js';
import { aborted, event, outcome, range, streaming } from '../support/streams.js';

const page = readFileSync(new URL('../../docs/security.md', import.meta.url), 'utf8');

/** A configuration of the docs page, with each `[from, to]` replaced where it first stands. */
function documented(name, ...changes) {
  let config = new RegExp(`\`\`\`conf ${name}\\n([^]*?)\`\`\``).exec(page)[1];
  for (const [from, to] of changes) {
    expect(config).toContain(from);
    config = config.replace(from, to);
  }
  return config;
}

describe.each([
  ['nats 2', openClient],
  ['nats 3', openClientV3],
])('with %s', (_name, open) => {
  async function secured(config) {
    const server = await ownServer({ config });
    const busOf = async (user) => {
      const connection = await open(server, {
        user,
        pass: 'change-me',
        inboxPrefix: `_${user.toUpperCase()}`,
      });
      return openBus({ connection, queues: { orders: 2 }, limits: { windowBytes: 4096 } });
    };
    const [shop, orders] = [await busOf('shop'), await busOf('orders')];
    const [waiting, released] = [event(), event()];
    const ran = [];
    const handler = async (ctx, sender, { resource, body, upload, wsid }) => {
      ran.push({ partition: ctx.partition, wsid });
      if (resource === 'size') return sender.sendJson((upload ? await buffer(upload) : body).length);
      if (resource === 'held') return sender.sendJson(await released);
      if (resource === 'one') return sender.sendJson('one');
      if (resource === 'wait') return waiting.resolve(ctx.signal);
      return streaming(() => range(Number(resource)))(ctx, sender);
    };
    const call = (resource, options?) =>
      shop.sendRequest2({ queueId: 'orders', wsid: 1, resource }, options ?? 20_000);
    const sizeOf = async (request, wsid = 1) =>
      (
        await shop.sendRequest2({ queueId: 'orders', wsid, resource: 'size', ...request }, 20_000)
      ).response.json();
    const serve = (options?) => orders.serve({ queue: 'orders', handler, ...options });
    return { shop, orders, busOf, call, sizeOf, waiting, released, serve, ran };
  }

  test.each(['least-privilege', 'allow-responses', 'accounts'])('everything works with %s', async (name) => {
    const { shop, orders, call, waiting, serve } = await secured(documented(name));
    await serve();
    expect((await call('one')).response.json()).toBe('one');
    expect(await outcome(call('2000'))).toEqual({ values: range(2000) });
    const abort = new AbortController();
    const cancelled = outcome(call('wait', { signal: abort.signal }));
    const signal = await waiting;
    abort.abort();
    expect([(await cancelled).error.code, (await aborted(signal)).code]).toEqual([
      'CANCELLED',
      'NO_CONSUMER',
    ]);
    expect([...shop.errors, ...orders.errors]).toEqual([]);
  });

  test.each(['least-privilege', 'allow-responses', 'accounts'])(
    'uploads and large bodies work with %s',
    async (name) => {
      const { shop, orders, sizeOf, serve } = await secured(documented(name));
      await serve();
      expect(await sizeOf({ upload: [Buffer.alloc(20_000)] })).toBe(20_000);
      expect(await sizeOf({ body: Buffer.alloc(1_000_000) })).toBe(1_000_000);
      expect([...shop.errors, ...orders.errors]).toEqual([]);
    },
  );

  const confinedBy = (name) =>
    documented('least-privilege', ['publish: ["orders0", "orders1", "_IBUS.orders.*"]', documented(name)]);

  describe.each([
    ['permissions', confinedBy('confined'), 'PERMISSION'],
    ['its account', documented('confined-account'), 'NO_RESPONDERS'],
  ])('a caller that is confined by %s', (_means, config, code) => {
    const upload = [Buffer.alloc(3)];

    test('streams from its partition, and runs no handler on another', async () => {
      const { shop, sizeOf, serve, ran } = await secured(config);
      await serve({ uploads: false });
      await expect(sizeOf({}, 1)).rejects.toMatchObject({ code });
      // Across accounts, nats-server 2.9 does not say that nobody listens.
      for (const request of [{ upload }, { body: Buffer.alloc(2_000_000) }]) {
        const sent = shop.sendRequest2({ queueId: 'orders', wsid: 1, ...request }, 1000);
        await expect(sent).rejects.toThrow(/uploads: false|Timeout expired/);
      }
      const own = shop.sendRequest2({ queueId: 'orders', resource: '2000' }, 20_000);
      expect(await outcome(own)).toEqual({ values: range(2000) });
      expect(ran).toEqual([{ partition: 0, wsid: 0n }]);
    });

    test('reaches another with an upload, unless the service has uploads: false', async () => {
      const { sizeOf, serve } = await secured(config);
      await serve();
      expect(await sizeOf({ upload }, 1)).toBe(3);
    });

    test("can send another partition's wsid, but only to its own partition", async () => {
      const { sizeOf, serve, ran } = await secured(config);
      await serve({ uploads: false });
      await sizeOf({ partitionNumber: 0 }, 1);
      expect(ran).toEqual([{ partition: 0, wsid: 1n }]);
    });
  });

  test('a caller that is denied the other partition by name keeps its uploads', async () => {
    const { sizeOf, serve } = await secured(confinedBy('confined-with-uploads'));
    await serve();
    const upload = [Buffer.alloc(3)];
    expect(await sizeOf({ upload }, 0)).toBe(3);
    await expect(sizeOf({ upload }, 1)).rejects.toMatchObject(denied('_IBUS.orders.p1'));
    await expect(sizeOf({}, 1)).rejects.toMatchObject(denied('orders1'));
  });

  test('a balanced service needs only what the page adds', async () => {
    const config = documented(
      'least-privilege',
      ['publish: ["orders0", "orders1", "_IBUS.orders.*"]', documented('balanced-caller')],
      ['publish: ["_SHOP.>"', `publish: [${documented('balance').trim()}, "_SHOP.>"`],
      ['subscribe: ["orders0"', 'subscribe: ["_ORDERS.>", "orders0"'],
    );
    const { shop, orders, call, serve } = await secured(`${config}\njetstream { store_dir: store }`);
    const service = await serve({ balance: true });
    await expect.poll(() => service.partitions, { timeout: 20_000 }).toEqual([0, 1]);
    expect(await outcome(call('2000'))).toEqual({ values: range(2000) });
    await expect(shop.requestJson('_IBUS.orders.leases')).rejects.toMatchObject(denied('leases'));
    await service.stop();
    expect(orders.errors).toEqual([]);
  });

  test('the operator of least-privilege sees the service', async () => {
    const { busOf, serve } = await secured(documented('least-privilege'));
    const { id } = await serve();
    const ops = await busOf('ops');
    expect(await ops.requestJson('$SRV.PING')).toMatchObject({ id });
    expect(await ops.requestJson(`$IBUS.orders.${id}.PARTITIONS`)).toMatchObject({ total: 2 });
    await expect(ops.requestJson('orders0')).rejects.toMatchObject({ code: 'PERMISSION' });
  });

  const denied = (subject) => ({ code: 'PERMISSION', message: expect.stringContaining(subject) });

  test.each([
    ['a request', ['"orders1", ', ''], 'orders1'],
    ['its inbox', ['subscribe: ["_SHOP.>"]', 'subscribe: ["other"]'], '_SHOP.'],
    ['control messages', [', "_IBUS.orders.*"]', ']'], '_IBUS.orders.'],
  ])('a caller that is denied %s gets PERMISSION, every time', async (_what, change, subject) => {
    const { call, serve } = await secured(documented('least-privilege', change));
    await serve();
    expect((await outcome(call('2000'))).error).toMatchObject(denied(subject));
    expect((await outcome(call('2000'))).error).toMatchObject(denied(subject));
  });

  test.each([
    ['a partition', 'subscribe: ["orders0", "_IBUS.orders.*"', 'orders1'],
    ['control messages', 'subscribe: ["orders0", "orders1"', 'extended: false'],
  ])('a service that is denied %s does not start', async (_what, permission, text) => {
    const { call, serve } = await secured(
      documented('least-privilege', ['subscribe: ["orders0", "orders1", "_IBUS.orders.*"', permission]),
    );
    await expect(serve()).rejects.toMatchObject(denied(text));
    await expect(call('one')).rejects.toMatchObject({ code: 'NO_RESPONDERS' });
  });

  const defaultExport = ['"orders1", response_type: stream, response_threshold: "1h"', '"orders1"'];

  test('where only one reply or no control message gets through, a slow response still arrives', async () => {
    const configs = [
      documented('allow-responses', ['{ max: -1, expires: "1h" }', 'true']),
      documented('accounts', defaultExport),
      documented('accounts', defaultExport, [
        '{ service: { account: ORDERS, subject: "_IBUS.orders.*" } }',
        '',
      ]),
      documented('least-privilege', [', "_IBUS.orders.*"]', ']']),
    ];
    await Promise.all(
      configs.map(async (config) => {
        const { call, released, serve, orders } = await secured(config);
        await serve({ concurrency: 2 });
        const slow = call('held', Infinity);
        slow.catch(() => {});
        // This one outlasts the silence after which a peer counts as lost.
        await expect(call('wait', 7000)).rejects.toMatchObject({ code: 'TIMEOUT' });
        released.resolve('late');
        expect((await slow).response.json()).toBe('late');
        expect(orders.errors).toEqual([]);
      }),
    );
  });

  test('where only one reply or no control message gets through, a long stream errors and says why', async () => {
    const cases = [
      [
        documented('allow-responses', ['{ max: -1, expires: "1h" }', 'true']),
        'more than one reply',
        ['PERMISSION'],
      ],
      [documented('accounts', defaultExport), /more than one reply/, []],
      [
        documented('accounts', ['{ service: { account: ORDERS, subject: "_IBUS.orders.*" } }', '']),
        /_IBUS\.orders\..*exports/,
        [],
      ],
    ];
    await Promise.all(
      cases.map(async ([config, text, reported]) => {
        const { call, serve, orders } = await secured(config);
        await serve();
        expect((await call('one')).response.json()).toBe('one');
        const { values, error } = await outcome(call('2000'));
        expect(values).toEqual(range(values.length));
        expect(error).toMatchObject({ code: 'PEER_LOST', message: expect.stringMatching(text) });
        expect(orders.errors.map(({ code }) => code)).toEqual(reported);
      }),
    );
  });
});
