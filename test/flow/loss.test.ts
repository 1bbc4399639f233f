import { describe, expect, test } from 'vitest';
import { FAST_RECONNECT, openProxy, tampered } from '../support/faults.js';
import { MODES, openClient, openClientV3, openPair, sharedServer } from '../support/harness.js';
import {
  aborted,
  drain,
  event,
  firstElements,
  outcome,
  range,
  reaches,
  streaming,
  take,
} from '../support/streams.js';
import { closesFlow, isControl, isFrame, losing, offeringVersion1 } from '../support/wire.js';

const server = sharedServer();
const limits = { windowBytes: 4096 };

describe('frames that go astray', () => {
  test.each([
    ['the first is lost', 0, 0],
    ['one in the middle is lost', 3, 0],
    ['one is repeated', 3, 2],
  ])(
    '%s in version 1: a gap-free prefix, then DATA_LOSS, and the handler stops',
    async (_name, index, copies) => {
      let count = 0;
      const lossy = tampered(await openClient(server), (subject) =>
        subject.startsWith('_INBOX.') && count++ === index ? copies : 1,
      );
      const stopped = event();
      const source = (ctx) => (stopped.resolve(aborted(ctx.signal)), range(1000));
      const { call } = await openPair(
        [offeringVersion1(await openClient(server)), lossy],
        streaming(source),
        { limits },
      );
      const { values, error } = await outcome(call());
      expect(error.code).toBe('DATA_LOSS');
      expect(values).toEqual(range(values.length));
      expect(values.length > 0).toBe(index > 0);
      expect(await stopped).toMatchObject({ code: 'NO_CONSUMER' });
    },
  );

  test.each([
    ['its first frame', 1, isFrame, 1],
    ['many frames', 1, isFrame, 9],
    ['its close', 1, closesFlow, 1],
    ['receipts', 0, isControl('receipt'), 4],
    ['the word that it has arrived', 0, isControl('done'), 1],
  ])('a stream of version 2 survives the loss of %s', async (_name, side, matches, count) => {
    const connections = [await openClient(server), await openClient(server)];
    losing(connections[side], matches, count);
    let runs = 0;
    const { call, host } = await openPair(
      connections,
      streaming(() => (runs++, range(1000))),
      { limits },
    );
    expect(await outcome(call({}, 25_000))).toEqual({ values: range(1000) });
    await host.close({ graceMs: Infinity });
    expect([runs, connections[side].lost, host.errors]).toEqual([1, count, []]);
  });

  test('lost credit is made up for by the next heartbeat', async () => {
    let lost = 0;
    const until = { done: false };
    const lossy = tampered(await openClient(server), (subject) =>
      subject.startsWith('_IBUS.') && !until.done ? (lost++, 0) : 1,
    );
    const { call } = await openPair(
      [lossy, await openClient(server)],
      streaming(() => range(1000)),
      { limits },
    );
    const elements = await firstElements((await call()).sections);
    const window = await take(elements, 62);
    await lossy.flush();
    until.done = true;
    expect(lost).toBeGreaterThan(0);
    expect([...window, ...(await drain([{ elements }])).values]).toEqual(range(1000));
  });
});

describe.each([
  ['nats 2', openClient],
  ['nats 3', openClientV3],
])('a connection of %s that is cut mid-stream and comes back before the close', (_name, open) => {
  async function cutMidStream(side, mode, sendWhileCut) {
    const proxy = await openProxy(server);
    const connections = await Promise.all(
      ['caller', 'host'].map((each) => open(each === side ? proxy : server, FAST_RECONNECT)),
    );
    if (mode === 'version 1') offeringVersion1(connections[0]);
    const opened = event();
    const pair = await openPair(
      connections,
      (_ctx, sender) => opened.resolve(sender.sendParallelResponse2()),
      MODES[mode],
    );
    const result = pair.call();
    const out = await opened;
    await out.sendArraySection('rows', [], [0, 1]);
    const elements = await firstElements((await result).sections);
    expect(await take(elements, 2)).toEqual([0, 1]);

    if (sendWhileCut && side === 'caller') {
      proxy.stall();
      await out.sendElement('', 2);
      await new Promise(setImmediate).then(() => connections[1].flush());
    }
    proxy.cut();
    await reaches(pair[side], 'disconnected');
    if (sendWhileCut && side === 'host') out.sendElement('', 2);
    await reaches(pair[side], 'connected');
    await connections[side === 'host' ? 1 : 0].flush();
    out.sendElement('', sendWhileCut ? 3 : 2);
    out.close();
    return drain([{ elements }]);
  }

  test('repairs a stream that lost a frame', async () => {
    expect(await cutMidStream('caller', 'extended', true)).toEqual({ values: [2, 3] });
  });

  test('fails a stream of version 1 that lost a frame', async () => {
    expect(await cutMidStream('caller', 'version 1', true)).toMatchObject({
      values: [],
      error: { code: 'DATA_LOSS' },
    });
  });

  test.each([
    ['caller', false, [2]],
    ['host', true, [2, 3]],
  ])('leaves an extended stream whole if the %s lost nothing', async (side, sendWhileCut, values) => {
    expect(await cutMidStream(side, 'extended', sendWhileCut)).toEqual({ values });
  });

  describe.each(['trailing', 'leading'])('fails a %s stream', (mode) => {
    test.each([
      ['caller', 'DATA_LOSS'],
      ['host', 'REMOTE'],
    ])("if it is the %s's, with %s", async (side, code) => {
      const error = { code, message: expect.stringContaining('connection dropped') };
      expect(await cutMidStream(side, mode, true)).toMatchObject({ values: [], error });
    });
  });

  test('fails a plain stream whose beginning it may have missed', async () => {
    const proxy = await openProxy(server);
    const connections = [await open(proxy, FAST_RECONNECT), await open(server)];
    const asked = event();
    const { call, caller } = await openPair(
      connections,
      (_ctx, sender) => asked.resolve(sender),
      MODES.trailing,
    );
    const result = outcome(call());
    const out = (await asked).sendParallelResponse2();
    proxy.cut();
    await reaches(caller, 'disconnected');
    await reaches(caller, 'connected');
    await connections[0].flush();
    out.objectSection('perhaps not the first', [], 1);
    out.close();
    expect(await result).toMatchObject({ values: [], error: { code: 'DATA_LOSS' } });
  });
});
