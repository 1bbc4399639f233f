import { execFile } from 'node:child_process';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { promisify } from 'node:util';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { handleTracer, requestTracer } from '../../src/bus/tracing.js';
import { StatusError } from '../../src/index.js';
import { MODES, openBus, openClient, openPair, ownServer, sharedServer } from '../support/harness.js';
import { arrived, hanging } from '../support/services.js';
import { counting, drain, event, outcome, streaming } from '../support/streams.js';

const server = sharedServer();
const ok = (_ctx, sender) => sender.sendJson('ok');

function listen(name, listener) {
  subscribe(name, listener);
  onTestFinished(() => void unsubscribe(name, listener));
}

/** `outcomes` closes the buses, checks that each start had exactly one end, and sums up each end. */
function record() {
  const sides = ['request', 'handle'].map((side) => {
    const events = { start: [], end: [] };
    for (const phase in events) listen(`ibus:${side}:${phase}`, (each) => events[phase].push(each));
    return events;
  });
  return async function outcomes({ caller, host }) {
    for (const bus of [caller, host]) await bus?.close({ graceMs: 0 });
    return sides.map(({ start, end }) => {
      expect(end).toHaveLength(start.length);
      return start.map((each) => {
        expect(end).toContain(each);
        return [each.statusCode, each.error?.code ?? each.error?.name].filter(Boolean).join(' ') || 'whole';
      });
    });
  };
}

describe.each(Object.keys(MODES))('one end event on each side, %s', (mode) => {
  const breaking = async function* () {
    yield 1;
    throw new StatusError(502, 'broke');
  };
  test.each([
    ['a response', ok, '200', '200'],
    ['a response of 404', (_ctx, sender) => sender.sendJson({}, 404), '404', '404'],
    ['a late response', (ctx, sender) => void setImmediate(ok, ctx, sender), '200', '200'],
    ['two responses', (ctx, sender) => void [ok(ctx, sender), ok(ctx, sender)], '200', '200'],
    ['a throw', () => JSON.parse('{'), '500', '500 SyntaxError'],
    [
      'a throw after the response',
      (ctx, sender) => ok(ctx, sender).then(() => JSON.parse('{')),
      '200',
      '200',
    ],
    ['a stream', streaming(() => [1, 2]), 'whole', 'whole'],
    ['an empty stream', streaming(() => []), 'whole', 'whole'],
    ['a stream that fails', streaming(breaking), 'REMOTE', 'StatusError'],
  ])('for %s', async (_name, handler, atCaller, atHandler) => {
    const outcomes = record();
    const pair = await openPair(server, handler, MODES[mode]);
    await drain((await pair.call()).sections ?? []);
    expect(await outcomes(pair)).toEqual([[atCaller], [atHandler]]);
  });

  test('for a service that stops, with requests streaming, running and waiting', async () => {
    const outcomes = record();
    const pair = await openPair(server, hanging().handler, MODES[mode]);
    const { sections } = await pair.call({ resource: 'stream' });
    const calls = [pair.call(), pair.call()];
    await arrived(pair);
    await pair.service.stop({ graceMs: 0 });
    await Promise.all([drain(sections), ...calls]);
    expect(await outcomes(pair)).toEqual([
      [mode === 'extended' ? 'CLOSED' : 'REMOTE', '503', '503'],
      ['CLOSED', '503 CLOSED', '503 CLOSED'],
    ]);
  });
});

describe('one end event on each side', () => {
  test.each(['wait', 'stream'])('for an abort during a %s', async (resource) => {
    const outcomes = record();
    const { handler, started, left } = hanging();
    const pair = await openPair(server, handler);
    const abort = new AbortController();
    const call = pair.call({ resource }, { signal: abort.signal });
    await (resource === 'stream' ? call : started);
    abort.abort();
    await Promise.all([outcome(call), left]);
    expect(await outcomes(pair)).toEqual([['CANCELLED'], ['NO_CONSUMER']]);
  });

  test('for a timeout, whether running or in the backlog', async () => {
    const outcomes = record();
    const pair = await openPair(server, hanging().handler);
    await Promise.all([outcome(pair.call({}, 100)), outcome(pair.call({}, 50))]);
    await arrived(pair);
    await pair.service.stop();
    expect(await outcomes(pair)).toEqual(Array(2).fill(['TIMEOUT', 'TIMEOUT']));
  });

  test('for an endless stream that is never read', async () => {
    const outcomes = record();
    const ended = event();
    listen('ibus:request:end', ended.resolve);
    const pair = await openPair(
      server,
      streaming(() => counting()),
    );
    await pair.call({}, 300).catch(() => {});
    await ended;
    await arrived(pair);
    await pair.service.stop();
    expect(await outcomes(pair)).toEqual([['TIMEOUT'], [expect.stringMatching(/^(TIMEOUT|NO_CONSUMER)$/)]]);
  });

  test('for a full backlog, and a caller that closes', async () => {
    const outcomes = record();
    const { handler, left } = hanging();
    const pair = await openPair(server, handler, { limits: { maxBacklog: 0 } });
    const first = outcome(pair.call());
    await pair.call();
    await pair.caller.close({ graceMs: 0 });
    await Promise.all([first, left]);
    expect(await outcomes(pair)).toEqual([
      ['CLOSED', '503'],
      ['NO_CONSUMER', '503 StatusError'],
    ]);
  });

  test('for a response that is too large', async () => {
    const outcomes = record();
    const handler = (_ctx, sender) => sender.sendJson('x'.repeat(2 << 20));
    const pair = await openPair(server, handler, { caller: { limits: { maxBufferedBytes: 1 << 20 } } });
    await outcome(pair.call());
    expect(await outcomes(pair)).toEqual([['TOO_LARGE'], ['TOO_LARGE']]);
  });

  test('for a server that goes for good', async () => {
    const outcomes = record();
    const own = await ownServer();
    const { handler, left } = hanging();
    const pair = await openPair(own, handler, { connectionOptions: { reconnect: false } });
    const { sections } = await pair.call({ resource: 'stream' });
    await own.stop();
    await Promise.all([drain(sections), left]);
    expect(await outcomes(pair)).toEqual([['CLOSED'], ['CLOSED']]);
  });
});

test('a call that reaches no handler ends at the caller, and one refused outright never starts', async () => {
  const outcomes = record();
  const caller = await openBus({ servers: server.url });
  for (const request of [{}, { body: 'x'.repeat(2 << 20) }, { method: 'HEAD' }, { queueId: 'unknown' }])
    await outcome(caller.sendRequest2({ queueId: 'q', ...request }));
  await outcome(caller.sendRequest2({ queueId: 'q' }, { signal: AbortSignal.abort() }));
  expect(await outcomes({ caller })).toEqual([['NO_RESPONDERS', 'TOO_LARGE', 'INVALID_ARGUMENT'], []]);
});

test('an undecodable request is traced without a request', async () => {
  const outcomes = record();
  const started = event();
  listen('ibus:handle:start', (each) => started.resolve({ ...each }));
  const pair = await openPair(server, ok);
  await (await openClient(server)).request('q2', 'not json');
  expect(await started).toEqual({ queue: 'q', partition: 2, request: undefined });
  expect(await outcomes(pair)).toEqual([[], ['400 StatusError']]);
});

test("a start listener can set the header, without touching the application's request", async () => {
  listen(
    'ibus:request:start',
    ({ request, partition }) => (request.header = { ...request.header, at: `${partition}` }),
  );
  const { caller } = await openPair(server, (_ctx, sender, { header }) => sender.sendJson(header));
  const request = Object.freeze({ queueId: 'q', wsid: 6, header: { own: 'a' } });
  expect((await caller.sendRequest2(request)).response.json()).toEqual({ own: ['a'], at: ['2'] });
});

test('no event is made while nobody listens', async () => {
  const spies = [requestTracer, handleTracer].flatMap((each) => [
    vi.spyOn(each, 'start'),
    vi.spyOn(each, 'end'),
  ]);
  onTestFinished(() => spies.forEach((spy) => spy.mockRestore()));
  const { call } = await openPair(server, ok);
  await call();
  expect(spies.map((spy) => spy.mock.calls.length)).toEqual([0, 0, 0, 0]);
  record();
  await call();
  expect(spies.map((spy) => spy.mock.calls.length)).toEqual([1, 1, 1, 1]);
});

test('the OpenTelemetry example makes one trace through two services', async () => {
  const args = ['--import', 'tsx', 'examples/opentelemetry/main.ts'];
  const { stdout } = await promisify(execFile)(process.execPath, args, {
    cwd: new URL('../..', import.meta.url),
  });
  expect(stdout.trimEnd().split('\n')).toEqual([
    'checkout (internal)',
    '  orders quote (client)',
    '    orders quote (server)',
    '      prices tea (client)',
    '        prices tea (server)',
    '      prices coffee (client, failed)',
    '        prices coffee (server, failed)',
  ]);
});
