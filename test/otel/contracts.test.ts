// A contract's call is one client span, whose status is what the caller saw.
import { SpanKind, SpanStatusCode } from '@opentelemetry/api';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { createClient, createHttpClient, stream, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { failure, openContract, read } from '../contract/support.js';
import { sharedServer } from '../support/harness.js';
import { listen, mountGateway } from '../support/http.js';
import { openTelemetry } from '../support/otel.js';
import { aborted, event } from '../support/streams.js';

const server = sharedServer();

const hasFailed = ({ status }) => status.code === SpanStatusCode.ERROR;
const retriesIn = ({ events }) => events.filter(({ name }) => name === 'ibus.retry').length;

describe.each(['the bus', 'HTTP'])('over %s', (over) => {
  async function start(methods, handlers?) {
    const telemetry = await openTelemetry();
    const opened = await openContract(server, methods, handlers && { handlers });
    const { caller, contract } = opened;
    const { url } = await listen(mountGateway(caller, { contracts: [contract] }));
    const client = over === 'HTTP' ? createHttpClient(contract, { url: `${url}/api` }) : opened.client;
    /** The one span that has no parent: all others, the gateway's too, are inside it. */
    function callSpan() {
      const roots = telemetry.spans().filter((span) => !span.parentSpanContext);
      expect(roots.map(({ kind }) => kind)).toEqual([SpanKind.CLIENT]);
      return roots[0];
    }
    return { ...opened, ...telemetry, client, url, callSpan };
  }

  test('retries are events of a span that succeeds', async () => {
    const { client, another, callSpan, sum } = await start({ get: unary() });
    const retried = event();
    let retries = 0;
    const call = client.get(undefined, { onRetry: () => retried.resolve(++retries) });
    await retried;
    await another({ handlers: { get: () => 1 } });
    await call;
    const span = callSpan();
    expect([span.name, span.attributes['rpc.status_code'], hasFailed(span)]).toEqual(['q/get', '200', false]);
    expect([retriesIn(span), await sum('ibus_client_retries_total')]).toEqual([retries, retries]);
  });

  test('a hand-over is a resume inside the span, and no error in any span or metric', async () => {
    async function* rows(_input, { cursor, signal }) {
      yield (cursor ?? 0) + 1;
      if (cursor === undefined) await aborted(signal);
    }
    const { client, another, service, callSpan, spans, scrape, sum } = await start(
      { rows: stream({ cursor: (row) => row }) },
      { rows },
    );
    const deploy = async (row) => row === 1 && (await another(), service.stop());
    expect(await read(client.rows(), deploy)).toEqual({ items: [1, 2], error: undefined });
    const served = () => spans().filter(({ kind }) => kind === SpanKind.SERVER);
    await expect.poll(served).toHaveLength(2);
    expect([callSpan().attributes['rpc.status_code'], retriesIn(callSpan())]).toEqual(['OK', 1]);
    expect(
      spans()
        .filter(hasFailed)
        .map(({ kind, attributes }) => [kind, attributes]),
    ).toEqual([]);
    expect(await scrape()).not.toContain('error_type');
    expect(await sum('ibus_client_open_streams')).toBe(0);
  });

  const Row = z.object({ id: z.number() });
  const METHODS = {
    get: unary({ output: Row, errors: { GONE: { status: 410 } } }),
    rows: stream({ item: Row }),
  };
  const HANDLERS = {
    get(input, ctx) {
      if (input === 'gone') throw ctx.error('GONE');
      return input === 'hang' ? aborted(ctx.signal) : { id: input };
    },
    *rows(input) {
      yield { id: 1 };
      if (input === 'refuse') throw new StatusError(409, 'no');
      yield { id: input };
    },
  };

  test.each([
    ['a declared error', (client) => failure(client.get('gone'))],
    ['an invalid output', (client) => failure(client.get('text'))],
    ['a timeout', (client) => failure(client.get('hang', 300))],
    ['an invalid item', async (client) => (await read(client.rows('text'))).error],
    ['a refusal midway', async (client) => (await read(client.rows('refuse'))).error],
  ])('%s fails the span as it fails the caller', async (_what, call) => {
    const { client, callSpan, sum } = await start(METHODS, HANDLERS);
    const error = await call(client);
    const seen = String(error.status ?? error.code);
    const { status, attributes } = callSpan();
    expect(status).toEqual({ code: SpanStatusCode.ERROR, message: error.message });
    expect(attributes).toMatchObject({ 'rpc.status_code': seen, 'error.type': seen });
    expect(await sum('rpc_client_call_duration_count', { error_type: seen })).toBeGreaterThan(0);
  });

  test('middleware that throws after the answer fails the span', async () => {
    const { caller, contract, url, callSpan } = await start({ get: unary() }, { get: () => 1 });
    const use = [(_ctx, next) => next().then(() => Promise.reject(new RangeError('too late')))];
    const client =
      over === 'HTTP'
        ? createHttpClient(contract, { url: `${url}/api`, use })
        : createClient(caller, contract, { use });
    await expect(client.get()).rejects.toThrow('too late');
    expect([hasFailed(callSpan()), callSpan().attributes['error.type']]).toEqual([true, 'RangeError']);
  });

  test('a reader that leaves is no failure', async () => {
    async function* rows(_input, { signal }) {
      yield 1;
      await aborted(signal);
    }
    const { client, callSpan } = await start({ rows: stream() }, { rows });
    for await (const row of client.rows()) if (row === 1) break;
    expect([callSpan().attributes['rpc.status_code'], hasFailed(callSpan())]).toEqual(['CANCELLED', false]);
  });
});
