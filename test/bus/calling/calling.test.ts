import { describe, expect, test } from 'vitest';
import { CONNECTION_KINDS, openBus, openPair, sharedServer } from '../../support/harness.js';
import { event, outcome, range, unhex } from '../../support/streams.js';

const server = sharedServer();
const echo = (ctx, sender, request) => sender.sendJson([ctx.partition, request.wsid.toString()]);

describe.each(Object.keys(CONNECTION_KINDS))('calling over %s', (kind) => {
  const connect = () => CONNECTION_KINDS[kind](server);

  /** A caller, and a bare connection that answers `q0` with whatever `reply` publishes. */
  async function withPeer(reply, options = {}) {
    const [connection, peer] = await connect();
    const publish = (message) => (data) =>
      peer.publish(message.reply, typeof data === 'string' ? unhex(data) : data);
    peer.subscribe('q0', { callback: (_error, message) => reply(publish(message), message) });
    await peer.flush();
    const bus = await openBus({ connection, ...options });
    return { bus, peer, connection, call: (terms?) => bus.sendRequest2({ queueId: 'q' }, terms) };
  }

  test('a partition that nobody serves fails at once, by name', async () => {
    const { call } = await openPair(await connect(), echo, { serve: { parts: 2, currentPart: 1 } });
    await expect(call({ wsid: 3 }, 60_000)).rejects.toMatchObject({
      code: 'NO_RESPONDERS',
      message: 'nobody serves q3',
    });
  });

  test.each([
    [9007199254740993n, 93],
    [2n ** 63n - 1n, 7],
    [-(2n ** 63n), 92],
    [-1, 99],
    [-100, 0],
  ])('WSID %s keeps its digits and goes to partition %i', async (wsid, partition) => {
    const { call } = await openPair(await connect(), echo, { queues: { q: 100 } });
    expect((await call({ wsid })).response.json()).toEqual([partition, String(wsid)]);
  });

  test('nothing is published for a call that is dead or wrong', async () => {
    let published = 0;
    const { bus, call } = await withPeer((send) => {
      published++;
      send('00000000');
    });
    for (const timeout of [0, -1, NaN, '5', null]) {
      for (const terms of [timeout, { timeout }, { idleTimeout: timeout }]) {
        await expect(call(terms)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
      }
    }
    await expect(call(new AbortController().signal)).rejects.toThrow('{ signal }');
    await expect(call({ timout: 5 })).rejects.toThrow('unknown key "timout"');
    await expect(call({ signal: AbortSignal.abort('why') })).rejects.toMatchObject({
      code: 'CANCELLED',
      cause: 'why',
    });
    const wrong = [
      [{ queueId: 'toString' }, 'unknown queue'],
      [{ wsid: 2 ** 53 }, 'wsid'],
      [{ wsid: 2n ** 63n }, 'wsid'],
      [{ wsid: '1' }, 'wsid'],
      [{ wsId: 1 }, 'wsId'],
      [{ partitionNumber: 4 }, 'partitionNumber'],
      [{ method: 'HEAD' }, 'method'],
      [{ body: { a: 1 } }, 'body'],
      [{ header: { a: 1 } }, 'header.a'],
      [{ query: new URLSearchParams('a=1') }, 'query'],
      [{ extra: { wsid: 1 } }, 'extra.wsid'],
    ];
    for (const [fields, word] of wrong) {
      await expect(bus.sendRequest2({ queueId: 'q', ...fields })).rejects.toMatchObject({
        code: 'INVALID_ARGUMENT',
        message: expect.stringContaining(word),
      });
    }
    await call();
    expect(published).toBe(1);
  });

  test.each([2 ** 31, Number.MAX_VALUE, Infinity])('a timeout of %s does not overflow', async (timeout) => {
    const { call } = await openPair(await connect(), async (_ctx, sender, { wsid }) => {
      if (wsid !== 0n) return;
      // An overflowed timer fires after 1 ms, so before this one.
      await outcome(call({ wsid: 1 }, 20));
      sender.sendJson(1);
    });
    expect((await call({}, timeout)).response.json()).toBe(1);
  });

  test.each([
    ['an empty message', ['']],
    ['a truncated response', ['0a7400']],
    ['an unknown type', ['09']],
    ['an element before any section', ['3105']],
    ['an element after an object section', ['31000004', '3205']],
    ['a truncated section', ['31000003', 'ff0003']],
    ['a truncated frame', ['e101e1']],
  ])('%s fails that exchange alone', async (_name, packets) => {
    const answers = [packets, ['00c80000']];
    const { call, bus } = await withPeer((send) => answers.shift().forEach(send));
    expect((await outcome(call())).error).toMatchObject({ code: 'MALFORMED' });
    expect((await call()).response.statusCode).toBe(200);
    expect(bus.errors).toEqual([]);
  });

  test.each(['a b', 'a.>', 'a\r\nPUB x 0\r\n', '$JS.API.STREAM.DELETE.x', ''])(
    'the control inbox %j is refused',
    async (inbox) => {
      const { call } = await withPeer((send) => send(Buffer.from(`\x06${inbox}`)), { wire: 'leading' });
      await expect(call()).rejects.toMatchObject({
        code: 'MALFORMED',
        message: expect.stringContaining('control inbox'),
      });
    },
  );

  test('a leading stream that starts after its call has ended is told to stop', async () => {
    const asked = event();
    const { call, peer } = await withPeer(asked.resolve, { wire: 'leading' });
    const told = event();
    peer.subscribe('control', { callback: (_error, { data }) => told.resolve([...data]) });
    await expect(call(20)).rejects.toMatchObject({ code: 'TIMEOUT' });
    (await asked)(Buffer.from('\x06control'));
    expect(await told).toEqual([1]);
  });

  test('bad requests get 400 or are reported, and the service goes on', async () => {
    const [peer, connection] = await connect();
    const { call, host } = await openPair([peer, connection], echo);
    const ask = (text) =>
      new Promise((resolve) => {
        const reply = `reply.${text.length}`;
        peer.subscribe(reply, {
          callback: (_error, message) => resolve(message.headers.get('Nats-Service-Error-Code')),
        });
        peer.publish('q0', Buffer.from(text), { reply });
      });
    peer.publish('q0', Buffer.from('{}'));
    peer.publish('q0', Buffer.from('{}'), { reply: '$SYS.anything' });
    expect(await Promise.all(['', '{', '{"WSID":"x"}'].map(ask))).toEqual(['400', '400', '400']);
    expect((await call()).response.statusCode).toBe(200);
    expect(host.errors.map(({ message }) => message)).toEqual([
      'a request on q0 was dropped: it has no reply subject',
      'a request on q0 was dropped: "$SYS.anything" cannot be a reply subject',
    ]);
  });

  test('one inbox serves all calls, until an abandoned stream floods it', async () => {
    const peers = [];
    let next = event();
    const { call, peer, connection } = await withPeer((send, { reply }) =>
      next.resolve(peers.push({ send, reply })),
    );
    const start = async (terms?) => {
      next = event();
      const result = call(terms);
      return { result, ...peers[(await next) - 1] };
    };
    const inboxOf = ({ reply }) => reply.replace(/\.[^.]*$/, '');
    const abort = new AbortController();
    const [bystander, flood] = [await start(), await start({ signal: abort.signal })];
    expect(inboxOf(flood)).toBe(inboxOf(bystander));
    flood.send('31000003');
    await flood.result;
    abort.abort();
    range(2000).forEach(() => flood.send('3105'));
    bystander.send('00c80000');
    expect((await bystander.result).response.statusCode).toBe(200);
    await connection.flush();

    const probe = event();
    peer.subscribe('probe', { callback: (_error, message) => probe.resolve(message.headers.code) });
    peer.publish(flood.reply, unhex('3105'), { reply: 'probe' });
    expect(await probe).toBe(503);
    const later = await start();
    later.send('00c80000');
    expect((await later.result).response.statusCode).toBe(200);
  });

  test("closing the bus leaves the caller's own connection open", async () => {
    const [connection, other] = await connect();
    const { caller, call } = await openPair([connection, other], echo);
    await caller.close();
    await expect(call()).rejects.toMatchObject({ code: 'CLOSED' });
    await expect(caller.serve({ queue: 'q', handler: echo })).rejects.toMatchObject({ code: 'CLOSED' });
    const again = await openBus({ connection });
    expect((await again.sendRequest2({ queueId: 'q' })).response.statusCode).toBe(200);
  });

  test('closing the connection under the bus fails its calls and stops its services', async () => {
    const [connection] = await connect();
    const running = event();
    const { call, host, service } = await openPair([connection, connection], (ctx) =>
      running.resolve(ctx.signal),
    );
    const result = outcome(call());
    const signal = await running;
    await connection.close();
    expect((await result).error.code).toBe('CLOSED');
    expect(await service.stopped).toMatchObject({ code: 'CLOSED' });
    expect(signal.reason).toMatchObject({ code: 'CLOSED' });
    expect(host.errors).toMatchObject([{ code: 'CLOSED' }]);
  });
});
