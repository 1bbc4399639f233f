import { context, propagation, SpanStatusCode, trace } from '@opentelemetry/api';
import { describe, expect, test } from 'vitest';
import { createClient, defineContract, serveContract, stream, unary } from '../../src/contract/index.js';
import { handleTracer, requestTracer } from '../../src/bus/tracing.js';
import { createGateway } from '../../src/http/index.js';
import { StatusError } from '../../src/index.js';
import { NrpcError } from '../../src/nrpc/index.js';
import { instrument } from '../../src/otel/index.js';
import { createMemoryConnection } from '../../src/testing.js';
import { openBus, openClient, openPair, sharedServer } from '../support/harness.js';
import { listen } from '../support/http.js';
import { collect, openStock } from '../support/nrpc.js';
import { mark, openTelemetry } from '../support/otel.js';
import { hanging } from '../support/services.js';
import { event, outcome, streaming } from '../support/streams.js';

const server = sharedServer();
const echoHeader = (_ctx, sender, { header }) => sender.sendJson(header);
const [TRACE_ID, PARENT_ID] = ['a'.repeat(32), 'b'.repeat(16)];
const traceparent = `00-${TRACE_ID}-${PARENT_ID}-01`;

async function* marking() {
  yield {};
  await new Promise(setImmediate);
  mark('row');
}

const treeOf = (name) => [`${name} CLIENT`, `  ${name} SERVER`, '    row INTERNAL'];

describe('the span is active in a handler and its generator', () => {
  test('in the core, on buses made earlier, and after a wait in the backlog', async () => {
    const gate = event();
    const pair = await openPair(server, async (...args) => (await gate, streaming(marking)(...args)));
    const { tree } = await openTelemetry({ methods: { q: ['list'] } });
    const calls = [pair.call({ resource: 'list' }), pair.call({ resource: 'list' })];
    await pair.caller.requestJson('$SRV.PING');
    gate.resolve();
    await Promise.all(calls.map((call) => outcome(call)));
    await pair.service.stop();
    expect(tree()).toEqual([...treeOf('q/list'), ...treeOf('q/list')]);
  });

  test('in a contract, also after a wait for its limit', async () => {
    const { tree } = await openTelemetry();
    const shop = defineContract({ queue: 'shop', methods: { list: stream({}) } });
    const bus = await openBus({ servers: server.url, queues: shop.queues });
    const service = await serveContract(bus, shop, { limits: { list: 1 }, handlers: { list: marking } });
    const client = createClient(bus, shop);
    await Promise.all([collect(client.list()), collect(client.list())]);
    await service.stop();
    expect(tree()).toEqual([...treeOf('shop/list'), ...treeOf('shop/list')]);
  });

  test('in nRPC', async () => {
    const { tree, spans } = await openTelemetry();
    const { stock } = await openStock(server, { listItems: marking }, { serve: { concurrency: 1 } });
    await Promise.all([collect(stock.listItems({})), collect(stock.listItems({}))]);
    expect(tree()).toEqual([...treeOf('depot.Stock/ListItems'), ...treeOf('depot.Stock/ListItems')]);
    expect(spans().at(-1).attributes).toEqual({
      'rpc.system.name': 'nrpc',
      'rpc.method': 'depot.Stock/ListItems',
      'rpc.status_code': 'OK',
      'nrpc.service': 'depot.Stock',
    });
  });
});

describe('propagation', () => {
  test("a page's trace and baggage go through the gateway, on both kinds of route", async () => {
    const { tree, spans } = await openTelemetry();
    const tenant = () => propagation.getActiveBaggage().getEntry('tenant').value;
    const shop = defineContract({ queue: 'shop', methods: { get: unary({}) } });
    const queues = { q: 4, ...shop.queues };
    const { caller, host } = await openPair(server, (_ctx, sender) => sender.sendJson(tenant()), { queues });
    await serveContract(host, shop, { handlers: { get: tenant } });
    const { url } = await listen(createGateway(caller, { contracts: [shop] }));
    for (const path of ['/api/q/1/any', '/api/shop/get']) {
      const response = await fetch(url + path, {
        method: 'POST',
        headers: { traceparent, baggage: 'tenant=acme' },
      });
      expect(await response.json()).toBe('acme');
    }
    expect(tree(PARENT_ID)).toEqual([
      'ibus q CLIENT',
      '  ibus q SERVER',
      'shop/get CLIENT',
      '  shop/get SERVER',
    ]);
    expect(new Set(spans().map((span) => span.spanContext().traceId))).toEqual(new Set([TRACE_ID]));
  });

  test("the active span replaces one in the header, whatever its case, and the caller's object stays", async () => {
    const { spans } = await openTelemetry();
    const { call } = await openPair(server, echoHeader);
    const header = Object.freeze({ Traceparent: traceparent, Own: 'a' });
    const outer = trace.getTracer('test').startSpan('outer');
    const { response } = await context.with(trace.setSpan(context.active(), outer), () => call({ header }));
    const { traceId, spanId } = spans().at(-1).spanContext();
    expect(traceId).toBe(outer.spanContext().traceId);
    expect(response.json()).toEqual({ Own: ['a'], traceparent: [`00-${traceId}-${spanId}-01`] });
  });

  test("a Go caller's spelling is understood, and a faulty header is still refused", async () => {
    const { tree } = await openTelemetry();
    const { call } = await openPair(server, echoHeader);
    await (
      await openClient(server)
    ).request('q0', JSON.stringify({ Header: { Traceparent: [traceparent] } }));
    expect(tree(PARENT_ID)).toEqual(['ibus q SERVER']);
    for (const header of ['text', new Map([['a', 'b']]), { a: 1 }, { a: Symbol() }])
      await expect(call({ header })).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  });

  test('an nRPC request that fills max_payload goes without its trace', async () => {
    await openTelemetry();
    const connection = createMemoryConnection({ maxPayload: 4096 });
    const { stock } = await openStock([connection, connection], { getItem: () => ({ serial: 1n }) });
    expect((await stock.getItem({ itemName: 'x'.repeat(4093) })).serial).toBe(1n);
  });
});

describe('outcomes, as status code and error type on the server and on the client', () => {
  function outcomes(spans) {
    return spans
      .toSorted((a, b) => a.kind - b.kind)
      .map(({ attributes, status }) => {
        expect(status.code).toBe(attributes['error.type'] ? SpanStatusCode.ERROR : SpanStatusCode.UNSET);
        return [attributes['rpc.status_code'], attributes['error.type']].filter(Boolean).join(' ');
      });
  }
  const failing = (error) =>
    streaming(function* () {
      yield 1;
      throw error;
    });

  test.for([
    ['a response', (_ctx, sender) => sender.sendJson(1), ['200', '200']],
    ['a 404', (_ctx, sender) => sender.sendJson(1, 404), ['404', '404 404']],
    ['an odd status', (_ctx, sender) => sender.sendJson(1, 7), ['_OTHER', '_OTHER']],
    ['a throw', () => JSON.parse('{'), ['500 SyntaxError', '500 500']],
    ['a whole stream', streaming(() => [1]), ['OK', 'OK']],
    ['a stream closed with a status', failing(new StatusError(502, 'no')), ['502 502', '502 502']],
    ['a stream that throws', failing(new TypeError('no')), ['500 TypeError', 'REMOTE REMOTE']],
  ])('%s', async ([, handler, expected]) => {
    const { spans } = await openTelemetry();
    const { call, service } = await openPair(server, handler);
    await outcome(call());
    await service.stop();
    expect(outcomes(spans())).toEqual(expected);
  });

  test('a caller who leaves is no failure', async () => {
    const { spans } = await openTelemetry();
    const { handler, left } = hanging();
    const { call } = await openPair(server, handler);
    const abort = new AbortController();
    await call({ resource: 'stream' }, { signal: abort.signal });
    abort.abort();
    await left;
    expect(outcomes(spans())).toEqual(['NO_CONSUMER', 'CANCELLED']);
  });

  test('an nRPC error', async () => {
    const { spans } = await openTelemetry();
    const { stock } = await openStock(server, { ping: () => Promise.reject(new NrpcError('CLIENT', 'no')) });
    await collect(stock.ping());
    expect(outcomes(spans())).toEqual(['400', '400 400']);
  });
});

describe('instrument', () => {
  test('twice makes one span a side; once undone, it ends the spans under way and costs nothing', async () => {
    const { spans, undo } = await openTelemetry();
    const undoSecond = instrument();
    const [started, gate] = [event(), event()];
    const { call } = await openPair(
      server,
      async (...args) => (started.resolve(), await gate, echoHeader(...args)),
    );
    const underWay = call();
    await started;
    undo();
    expect(requestTracer.active).toBe(true);
    undoSecond();
    gate.resolve();
    await underWay;
    expect((await call()).response.json()).toEqual({});
    expect([spans().length, requestTracer.active, handleTracer.active]).toEqual([2, false, false]);
  });

  test.for([
    [{ method: {} }, /"method"/],
    [{ methods: ['get'] }, /methods must be a plain object/],
    [{ methods: { q: 'get' } }, /queue "q" must be an array/],
    [{ meterProvider: {} }, /meterProvider.getMeter/],
  ])('with %j is refused', ([options, message]) => {
    expect(() => instrument(options)).toThrow(message);
    expect(requestTracer.active).toBe(false);
  });
});
