import { describe, expect, test } from 'vitest';
import { decodeRequest, encodeRequest } from '../../src/codec/index.js';
import recorded from '../fixtures/ibus-recorded.json' with { type: 'json' };
import { openBus, openClient, sharedServer } from '../support/harness.js';
import { readResult, scripted } from '../support/recordings.js';
import { event, hex, range, streaming, unhex } from '../support/streams.js';

const server = sharedServer();

async function read(call) {
  const { read: seen, error } = await readResult(call);
  if (!error) return seen;
  expect(error.code).toBe('REMOTE');
  return { ...seen, sectionsError: error.message };
}

/** Leaves out what every requester ignores: a response after the first packet, and a repeated inbox. */
function significant(packets, wire) {
  const isResponse = (packet) => (wire === 'trailing' ? packet.endsWith('00') : packet.startsWith('00'));
  return packets.filter((packet, index) => index === 0 || (packet !== 'inbox' && !isResponse(packet)));
}

describe.each(['trailing', 'leading'])('%s wire', (wire) => {
  describe.each(recorded.exchanges)('$name', ({ script, packets, read: expected }) => {
    test.each([
      ['a Go caller', true, '{"QueueID":"q"}'],
      ['an offer, with the extension off', false, '{"QueueID":"q","IbusExt":[1,"a1",1048576,1048576,0]}'],
    ])('our handler publishes the recorded packets for %s', async (_name, extended, request) => {
      const bus = await openBus({ servers: server.url, wire, extended });
      const done = event();
      await bus.serve({ queue: 'q', handler: (...args) => scripted(script)(...args).then(done.resolve) });
      const go = await openClient(server);
      const seen = [];
      go.subscribe('reply', {
        callback: (_error, { data }) => seen.push(wire === 'leading' && data[0] === 6 ? 'inbox' : hex(data)),
      });
      go.publish('q0', request, { reply: 'reply' });
      await done;
      await bus.close();
      await go.flush();
      expect(seen).toEqual(significant(packets[wire], wire));
      expect(bus.errors).toEqual([]);
    });

    test.each([true, false])('our requester reads what Go read (extended: %s)', async (extended) => {
      const go = await openClient(server);
      go.subscribe('q0', {
        callback: (_error, message) => {
          for (const packet of packets[wire])
            message.respond(packet === 'inbox' ? '\x06_INBOX.go' : unhex(packet));
        },
      });
      await go.flush();
      const bus = await openBus({ servers: server.url, wire, extended });
      expect(await read(bus.sendRequest2({ queueId: 'q' }))).toEqual(expected);
    });

    test('the extended exchange means the same', async () => {
      const bus = await openBus({ servers: server.url, wire });
      await bus.serve({ queue: 'q', handler: scripted(script) });
      expect(await read(bus.sendRequest2({ queueId: 'q' }))).toEqual(expected);
    });
  });

  test.each(recorded.requests)(
    'the request to $subject decodes, and ours means the same',
    async ({ subject, payload }) => {
      const request = decodeRequest(Buffer.from(payload[wire]));
      expect(request.wsid.toString()).toBe(/"WSID":(-?\d+)/.exec(payload[wire])[1]);
      const members = (json) => ({ ...JSON.parse(json.replace(/"WSID":(-?\d+)/, '"WSID":"$1"')) });
      expect(members(Buffer.from(encodeRequest(request)).toString())).toEqual(members(payload.leading));

      const go = await openClient(server);
      const sent = event<string>();
      go.subscribe(subject, { callback: (_error, message) => sent.resolve(message.string()) });
      await go.flush();
      const bus = await openBus({ servers: server.url, wire });
      bus.sendRequest2(request).catch(() => {});
      expect(members(await sent)).toEqual({ ...members(payload.leading), IbusExt: expect.any(Array) });
    },
  );
});

describe('acknowledgements on the leading wire', () => {
  async function goCaller(handler) {
    const bus = await openBus({ servers: server.url, wire: 'leading' });
    await bus.serve({ queue: 'q', handler });
    const go = await openClient(server);
    const packets = go.subscribe('reply')[Symbol.asyncIterator]();
    go.publish('q0', '{}', { reply: 'reply' });
    const inbox = (await packets.next()).value.string().slice(1);
    /** The packets that come before the answer to a later request. */
    const upToNow = async () => {
      go.publish('q1', 'not json', { reply: 'reply' });
      const seen = [];
      for (let next = await packets.next(); next.value.data[0] !== 0; next = await packets.next())
        seen.push(next.value);
      return seen;
    };
    return { go, inbox, packets, upToNow, bus };
  }

  test('our handler stays 256 packets ahead, and sends nothing after "no consumer"', async () => {
    const stopped = event();
    const { go, inbox, packets, upToNow, bus } = await goCaller((ctx, ...rest) => {
      ctx.signal.addEventListener('abort', () => stopped.resolve(ctx.signal.reason));
      return streaming(() => range(1000))(ctx, ...rest);
    });
    for (let count = 0; count < 256; count++) await packets.next();
    expect(await upToNow()).toHaveLength(0);
    go.publish(inbox, Uint8Array.of(0));
    expect(hex((await packets.next()).value.data)).toBe(`05${hex(Buffer.from('256'))}`);
    expect(await upToNow()).toHaveLength(0);
    go.publish(inbox, Uint8Array.of(1));
    expect(await stopped).toMatchObject({ code: 'NO_CONSUMER' });
    expect(await upToNow()).toHaveLength(0);
    expect(bus.errors).toEqual([]);
  });

  test('our requester acknowledges each packet at the latest inbox, and says when it leaves', async () => {
    const go = await openClient(server);
    const control = go.subscribe('_INBOX.go.*')[Symbol.asyncIterator]();
    const script = ['\x06_INBOX.go.a', '\x03\x00\x001', '\x06_INBOX.go.b', '\x052'];
    go.subscribe('q0', {
      callback: (_error, message) => script.forEach((packet) => message.respond(packet)),
    });
    await go.flush();
    const bus = await openBus({ servers: server.url, wire: 'leading' });
    const abort = new AbortController();
    await bus.sendRequest2({ queueId: 'q' }, { signal: abort.signal });
    const next = async () => control.next().then(({ value }) => `${value.subject} ${hex(value.data)}`);
    expect([await next(), await next()]).toEqual(['_INBOX.go.a 00', '_INBOX.go.b 00']);
    abort.abort();
    expect(await next()).toBe('_INBOX.go.b 01');
  });
});
