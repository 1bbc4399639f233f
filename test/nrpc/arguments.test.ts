import { create, createRegistry } from '@bufbuild/protobuf';
import { anyPack, anyUnpack } from '@bufbuild/protobuf/wkt';
import { describe, expect, test } from 'vitest';
import { createNrpcClient, serveNrpc } from '../../src/nrpc/index.js';
import { createMemoryConnection } from '../../src/testing.js';
import { Clashing, Dotted, Keyword, Repeats, Spaced } from '../fixtures/nrpc/gen/corners_pb.js';
import { ItemSchema, Shelf, Stock } from '../fixtures/nrpc/gen/depot_pb.js';
import { WithGoPackage } from '../fixtures/nrpc/gen/plain_pb.js';
import { openBus } from '../support/harness.js';
import { collect, openStock } from '../support/nrpc.js';

const memoryBus = () => openBus({ connection: createMemoryConnection() });
const refusal = (text) => ({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(text) });

describe('subjects', () => {
  test('a name at several levels is qualified, and a parameter may be the word json', async () => {
    const bus = await memoryBus();
    const echo = (_parcel, ctx) => ({ error: JSON.stringify([ctx.params, ctx.encoding]) });
    const { subject } = await serveNrpc(bus, Repeats, { echo }, { params: { 'service.id': 's' } });
    expect(subject).toBe('*.Repeats.s.>');
    const params = { 'package.id': 'p', 'service.id': 's', 'method.id': 'm', format: 'json' };
    for (const encoding of ['protobuf', 'json']) {
      const client = createNrpcClient(bus, Repeats, {
        encoding,
        params: { ...params, 'method.id': 'other' },
      });
      const { error } = await client.echo({}, { params: { 'method.id': 'm' } });
      expect(JSON.parse(error)).toEqual([params, encoding]);
    }
  });

  test('packageSubject overrides the descriptor', async () => {
    const bus = await memoryBus();
    const options = { packageSubject: 'plain.pkg' };
    const { subject } = await serveNrpc(bus, WithGoPackage, { sayIt: (text) => text }, options);
    expect(subject).toBe('plain.pkg.WithGoPackage.>');
    expect((await createNrpcClient(bus, WithGoPackage, options).sayIt({ value: 'a' })).value).toBe('a');
    expect((await serveNrpc(bus, Stock, {}, { packageSubject: '' })).subject).toBe('*.stock.>');
  });

  test.for(['', 'a.b', '*', '>', 'a b', 'a\r\nPUB', 7, undefined])(
    'the parameter %j is refused',
    async (bin) => {
      const shelf = createNrpcClient(await memoryBus(), Shelf, {
        params: { region: 'r', tenant: 't', aisle: 'a' },
      });
      await expect(shelf.locate({}, { params: { bin } })).rejects.toMatchObject(refusal(/parameter bin/));
    },
  );

  test.for([
    [Dotted, /methodSubject of Dotted.Echo/],
    [Clashing, /share the subject token "Echo"/],
    [Spaced, /serviceSubject of Spaced/],
    [ItemSchema, /expected a service descriptor/],
  ])('a definition that cannot work is refused: %#', async ([service, text]) => {
    const bus = await memoryBus();
    expect(() => createNrpcClient(bus, service)).toThrow(text);
    await expect(serveNrpc(bus, service, {})).rejects.toMatchObject(refusal(text));
  });

  test('only the option makes a method streamed, not the keyword', async () => {
    const bus = await memoryBus();
    await serveNrpc(bus, Keyword, { alone: () => ({ error: 'a' }), withOption: () => [{}, {}] });
    const client = createNrpcClient(bus, Keyword, { streamed: ['withOption'], params: { id: 'i' } });
    expect((await client.alone({})).error).toBe('a');
    expect((await collect(client.withOption({}))).values).toHaveLength(2);
  });
});

describe('arguments', () => {
  test.for([
    [{ encoding: 'xml' }, /"protobuf" or "json"/],
    [{ params: { regoin: 'eu' } }, /"regoin".*known: region, dock/],
    [{ streamed: ['getItem'] }, /\["listItems"\]/],
    [{ streamed: [] }, /\["listItems"\]/],
    [{ timeout: 0 }, /timeout/],
    [{ registry: [] }, /registry/],
    [{ param: {} }, /"param"/],
  ])('a client with %j is refused', async ([options, text]) => {
    const bus = await memoryBus();
    expect(() => createNrpcClient(bus, Stock, options)).toThrow(text);
  });

  test.for([
    [{ GetItem() {} }, {}, /"GetItem".*known: getItem/],
    [{ getItem: 1 }, {}, /getItem must be a function/],
    [undefined, {}, /methods must be an object/],
    [{}, { concurrency: 0 }, /concurrency/],
    [{}, { maxBacklog: -1 }, /maxBacklog/],
    [{}, { maxWaitMs: NaN }, /maxWaitMs/],
    [{}, { encodings: [] }, /encodings/],
    [{}, { encodings: 'json' }, /encodings/],
    [{}, { encodings: null }, /encodings/],
    [{}, { queueGroup: 'a b' }, /queueGroup/],
    [{}, { params: { dock: 'd' } }, /"dock"/],
  ])('a server with %j and %j is refused', async ([methods, options, text]) => {
    await expect(serveNrpc(await memoryBus(), Stock, methods, options)).rejects.toMatchObject(refusal(text));
  });

  test('a faulty call fails through its result, and publishes nothing', async () => {
    const connection = createMemoryConnection();
    const seen = [];
    connection.subscribe('>', { callback: (_error, { subject }) => seen.push(subject) });
    const bus = await openBus({ connection });
    const stock = createNrpcClient(bus, Stock, { params: { region: 'eu' } });
    const signal = AbortSignal.abort();
    for (const [result, expected] of [
      [() => createNrpcClient(bus, Stock).ping(), refusal(/region has no value/)],
      [() => stock.arrivals(), refusal(/dock has no value/)],
      [() => stock.ping({}, { params: { region: 'x'.repeat(510) } }), refusal(/too long/)],
      [() => stock.getItem(Promise.resolve({})), refusal(/not a promise/)],
      [() => stock.getItem(new Uint8Array(1)), refusal(/not an iterable/)],
      [() => stock.getItem(), refusal(/expected a depot.Query/)],
      [() => stock.listItems({ count: 0.5 }), refusal(/not a valid depot.Query/)],
      [() => stock.listItems({}, -1), refusal(/timeout/)],
      [() => stock.note({}, { timout: 1 }), refusal(/"timout"/)],
      [() => stock.ping.poll(), refusal(/pollingEnabled/)],
      [() => stock.getItem.poll({}, { count: 0 }), refusal(/count/)],
      [() => stock.listItems({}, { signal }), { code: 'CANCELLED' }],
      [() => stock.arrivals({ signal }), { code: 'CANCELLED' }],
    ])
      expect((await collect(result())).error).toMatchObject(expected);
    await connection.flush();
    expect(seen).toEqual([]);
  });

  test('methods may be those of a class', async () => {
    class Depot {
      #name = 'mine';
      helper = () => this.#name;
      getItem() {
        return { itemName: this.helper() };
      }
    }
    const { stock } = await openStock(Array(2).fill(createMemoryConnection()), new Depot());
    expect((await stock.getItem({})).itemName).toBe('mine');
  });

  test('an Any travels in JSON with a registry', async () => {
    const bus = await memoryBus();
    const registry = createRegistry(ItemSchema);
    await serveNrpc(bus, Keyword, { alone: (parcel) => parcel }, { registry });
    const item = create(ItemSchema, { serial: 4n });
    const client = createNrpcClient(bus, Keyword, { encoding: 'json', registry, params: { id: 'i' } });
    expect(anyUnpack((await client.alone({ content: anyPack(ItemSchema, item) })).content, registry)).toEqual(
      item,
    );
  });
});
