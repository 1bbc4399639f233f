import { once } from 'node:events';
import { connect } from 'node:net';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { StatusError } from '../../src/index.js';
import { MODES, ownServer, sharedServer } from '../support/harness.js';
import { begin, nodeTest, openGateway, read } from '../support/http.js';
import { aborted, counting, event, range, streaming } from '../support/streams.js';

const server = sharedServer();

const NDJSON = { headers: { Accept: 'application/x-ndjson' } };
const SSE = { headers: { Accept: 'text/event-stream' } };
const FORMATS = { json: {}, ndjson: NDJSON, sse: SSE };

const lines = (text) =>
  text
    .split(/\r|\n/)
    .slice(0, -1)
    .map((line) => JSON.parse(line));

const writing = (write) => async (ctx, sender, request) => {
  const out = sender.sendParallelResponse2();
  await write(out, ctx, request);
  out.close();
};

/** An endless stream of 1 kB rows, which counts them. */
function endless() {
  const state = { produced: 0, signal: event() };
  const handler = streaming((ctx) => {
    state.signal.resolve(ctx.signal);
    return counting((index) => [(state.produced = index), 'x'.repeat(1000)]);
  });
  return Object.assign(state, { handler: orProbe(handler) });
}

/** Resolves once round trips through the gateway stop moving the producer. */
async function stalled(source, send) {
  for (let seen = -1, still = 0; still < 10; seen = source.produced, await send({}, '/api/q/1/ping'))
    still = seen === source.produced ? still + 1 : 0;
}

/** Answers `ping` at once and `silence` never. */
const orProbe = (handler) => (ctx, sender, request) => {
  if (request.resource === 'ping') return sender.sendJson('pong');
  return request.resource === 'silence' ? aborted(ctx.signal) : handler(ctx, sender, request);
};

describe('formats', () => {
  const threeKinds = writing(async (out) => {
    await out.sendArraySection('rows', ['a'], [1, 2]);
    await out.sendMapSection('m', [], new Map([['k', 1]]));
    await out.objectSection('o', [], 42);
  });
  const records = [
    ['section', '{"section":{"kind":"array","type":"rows","path":["a"]}}'],
    ['element', '{"element":1}'],
    ['element', '{"element":2}'],
    ['section', '{"section":{"kind":"map","type":"m","path":[]}}'],
    ['element', '{"name":"k","element":1}'],
    ['section', '{"section":{"kind":"object","type":"o","path":[]}}'],
    ['element', '{"element":42}'],
    ['end', '{"end":true}'],
  ];

  test.each(Object.keys(MODES))('all three, from a handler in %s mode', async (mode) => {
    const { send } = await openGateway(server, threeKinds, {}, MODES[mode]);
    expect((await send()).text).toBe(
      '{"sections":[{"type":"rows","path":["a"],"elements":[1,2]},{"type":"m","elements":{"k":1}},{"type":"o","elements":42}]}',
    );
    expect((await send(NDJSON)).text).toBe(records.map(([, data]) => `${data}\n`).join(''));
    expect((await send(SSE)).text).toBe(
      records.map(([name, data]) => `event: ${name}\ndata: ${data}\n\n`).join(''),
    );
  });

  test.each([
    ['*/*', 'application/json', '{}'],
    ['text/html, constructor', 'application/json', '{}'],
    ['text/event-stream;q=0', 'application/json', '{}'],
    ['application/json;q=0.5, Application/X-NDJSON', 'application/x-ndjson', '{"end":true}\n'],
    ['*/*, text/event-stream', 'text/event-stream', 'event: end\ndata: {"end":true}\n\n'],
  ])('an empty stream for Accept: %s', async (Accept, type, text) => {
    const { send } = await openGateway(
      server,
      writing(() => {}),
    );
    const answer = await send({ headers: { Accept } });
    expect([answer.status, answer.headers['content-type'], answer.text]).toEqual([200, type, text]);
  });

  test('JSON elements keep their text, on one line where lines matter; others are wrapped', async () => {
    const json = ['9007199254740993', '{\r\n  "a": [1.0,\n"\\n\ufffd"]\n}'];
    const others = ['1,2', '', '"]}', '\ufeff1', '1\n\nevent: end'].map((text) => Buffer.from(text));
    others.push(Buffer.of(0x22, 0xff, 0x22));
    const elements = [...json.map((text) => Buffer.from(text)), ...others];
    const { send } = await openGateway(
      server,
      streaming(() => elements),
    );
    const wrapped = others.map((bytes) => `{"$base64":"${bytes.toString('base64')}"}`);
    expect((await send()).text).toBe(`{"sections":[{"type":"rows","elements":[${[...json, ...wrapped]}]}]}`);
    expect((await send(NDJSON)).text.split('\n').slice(1, -2)).toEqual(
      ['9007199254740993', '{  "a": [1.0,"\\n\ufffd"]}', ...wrapped].map((each) => `{"element":${each}}`),
    );
  });

  test('any type, path, name, element and error text gives valid output', async () => {
    let sample;
    const { send } = await openGateway(server, async (_ctx, sender) => {
      const out = sender.sendParallelResponse2();
      await out.sendMapSection(sample.label, [sample.label], [[sample.label, sample.bytes]]);
      out.close(new Error(sample.label));
    });
    const unit = fc.constantFrom(...'"\\\n\r\0\u2028{}[],:é😀a1 ');
    const text = fc.string({ unit, minLength: 1 });
    const bytes = fc.oneof(
      fc.uint8Array(),
      fc.oneof(text, fc.json()).map((each) => Buffer.from(each)),
    );
    const property = fc.asyncProperty(fc.record({ label: text, bytes }), async (drawn) => {
      const { label } = (sample = drawn);
      const [section, element, ending] = lines((await send(NDJSON)).text);
      expect(section).toEqual({ section: { kind: 'map', type: label, path: [label] } });
      expect([element.name, ending]).toEqual([label, { error: { status: 500, message: label } }]);
      expect((await send()).json()).toEqual({
        sections: [{ type: label, path: [label], elements: { [label]: element.element } }],
        status: 500,
        errorDescription: label,
      });
    });
    await fc.assert(property, { seed: 6, numRuns: 100 });
  });
});

describe('failures', () => {
  const ENDINGS = {
    json: (status) => new RegExp(`\\]\\}\\],"status":${status},"errorDescription":"[^"]+"\\}$`),
    ndjson: (status) => new RegExp(`\n\\{"error":\\{"status":${status},"message":"[^"]+"\\}\\}\n$`),
    sse: (status) => new RegExp(`\n\nevent: error\ndata: \\{"error":\\{"status":${status},.+\n\n$`),
  };
  const oneRowThen = (next) =>
    streaming(async function* (ctx) {
      yield 1;
      await next(ctx);
    });

  test.each(Object.keys(FORMATS))('after the first byte, %s ends with an error record', async (format) => {
    const { send } = await openGateway(
      server,
      oneRowThen(() => Promise.reject(new StatusError(409, 'clash'))),
    );
    const { status, text } = await send(FORMATS[format]);
    expect([status, text]).toEqual([200, expect.stringMatching(ENDINGS[format](409))]);
    expect(text).not.toContain('"end"');
  });

  test('before the first element, the status says it', async () => {
    const { send } = await openGateway(
      server,
      writing((_out, _ctx, { resource }) => Promise.reject(new StatusError(Number(resource), 'no "such"'))),
    );
    const answer = await send(SSE, '/api/q/0/404');
    expect([answer.status, answer.json()]).toEqual([404, { status: 404, errorDescription: 'no "such"' }]);
    expect((await send({}, '/api/q/0/200')).status).toBe(502);
  });

  test.each([{ timeout: 1000 }, { idleTimeout: 1000 }])('%j ends a stream', async (options) => {
    const { send } = await openGateway(
      server,
      oneRowThen((ctx) => aborted(ctx.signal)),
      options,
    );
    expect((await send()).text).toMatch(ENDINGS.json(504));
  });

  test('losing the NATS server ends a stream', async () => {
    const own = await ownServer();
    const handler = oneRowThen((ctx) => aborted(ctx.signal));
    const { open } = await openGateway(own, handler, {}, MODES.trailing);
    const response = await open();
    await own.stop();
    expect((await read(response)).text).toMatch(ENDINGS.json(502));
  });

  test('close lets a stream finish, turns new requests away, and cuts one that outlasts the grace', async () => {
    const go = event();
    const { open, send, gateway } = await openGateway(
      server,
      streaming(async function* (ctx, { resource }) {
        yield 1;
        await (resource === 'short' ? go : aborted(ctx.signal));
      }),
    );
    const [short, long] = [await open({}, '/api/q/0/short'), await open()];
    const closed = gateway.close({ graceMs: Infinity });
    expect((await send({}, '/api/check')).status).toBe(503);
    go.resolve();
    expect((await read(short)).json()).toEqual({ sections: [{ type: 'rows', elements: [1] }] });
    await Promise.all([closed, gateway.close({ graceMs: 0 })]);
    expect((await read(long)).text).toMatch(ENDINGS.json(503));
  });
});

describe('pace', () => {
  test.each(Object.keys(FORMATS))('%s sends a lone row without waiting for the next', async (format) => {
    let seen = event();
    const { open } = await openGateway(
      server,
      streaming(async function* () {
        for (const row of ['one', 'two', 'three']) {
          yield row;
          await seen;
          seen = event();
        }
      }),
    );
    const rows = [];
    for await (const chunk of await open(FORMATS[format])) {
      rows.push(...(/one|two|three/.exec(chunk) ?? []));
      seen.resolve();
    }
    expect(rows).toEqual(['one', 'two', 'three']);
  });

  test('a paused client pauses the handler, past idleTimeout, and then misses nothing', async () => {
    const source = endless();
    const { open, send } = await openGateway(server, source.handler, { idleTimeout: 1500 });
    const response = await open(NDJSON);
    await stalled(source, send);
    expect((await send({}, '/api/q/1/silence')).status).toBe(504);
    const held = source.produced;
    expect(held).toBeLessThan(40_000);

    const indexes = [];
    let rest = '';
    for await (const chunk of response) {
      const whole = (rest + chunk).split('\n');
      rest = whole.pop();
      indexes.push(...whole.flatMap((line) => JSON.parse(line).element?.[0] ?? []));
      if (indexes.length > held + 5000) break;
    }
    expect(indexes.slice(0, held + 5000)).toEqual(range(held + 5000));
  });

  test('a client that leaves cancels the handler: before the answer, and while it is held up', async () => {
    const [waiting, source] = [event(), endless()];
    const { url, open, send, caller, gateway } = await openGateway(server, (ctx, sender, request) =>
      request.resource === 'wait' ? waiting.resolve(ctx.signal) : source.handler(ctx, sender, request),
    );
    const { outgoing } = begin(url, '/api/q/0/wait');
    outgoing.end();
    const signal = await waiting;
    outgoing.destroy();
    expect(await aborted(signal)).toMatchObject({ code: 'NO_CONSUMER' });

    const response = await open();
    await stalled(source, send);
    response.destroy();
    expect(await aborted(await source.signal)).toMatchObject({ code: 'NO_CONSUMER' });
    await gateway.close({ graceMs: Infinity });
    expect(caller.errors).toEqual([]);
  });

  test('a handler that cannot be paused ends the stream of a paused client with an error', async () => {
    const source = endless();
    const plain = { ...MODES.trailing, caller: { limits: { maxBufferedBytes: 1 << 20 } } };
    const { open, service } = await openGateway(server, source.handler, {}, plain);
    const response = await open();
    await vi.waitFor(() => expect(source.produced).toBeGreaterThan(40_000), 25_000);
    await service.stop({ graceMs: 0 });
    expect((await read(response)).text.slice(-200)).toMatch(/"status":502,.*too far behind/);
  });

  nodeTest()('leaving cancels pipelined requests too', async () => {
    const signals = [];
    const { url, gateway } = await openGateway(server, (ctx) => void signals.push(ctx.signal));
    const socket = connect(Number(new URL(url).port), '127.0.0.1');
    socket.write('GET /api/q/0/r HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(3));
    await vi.waitFor(() => expect(signals).toHaveLength(3), 10_000);
    await once(socket.destroy(), 'close');
    await Promise.all([...signals.map(aborted), gateway.close({ graceMs: Infinity })]);
  });

  test.each(['stallTimeout', 'close'])('%s cuts off a client that reads nothing', async (cause) => {
    const source = endless();
    const options = cause === 'close' ? {} : { stallTimeout: 300 };
    const { open, send, gateway } = await openGateway(server, source.handler, options);
    const response = await open();
    await stalled(source, send);
    if (cause === 'close') await gateway.close({ graceMs: 0 });
    await aborted(await source.signal);
    await expect(read(response)).rejects.toThrow('aborted');
  });

  test('stallTimeout leaves a quiet handler alone', async () => {
    const handler = streaming(async function* () {
      yield 1;
      await call({ wsid: 1, resource: 'silence' }, 400).catch(() => {});
      yield 2;
    });
    const { send, call } = await openGateway(server, orProbe(handler), { stallTimeout: 100 });
    expect((await send()).json().sections[0].elements).toEqual([1, 2]);
  });
});
