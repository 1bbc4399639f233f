import { createHash } from 'node:crypto';
import { Readable } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { createMemoryConnection } from '../../src/testing.js';
import { FAST_RECONNECT, openProxy } from '../support/faults.js';
import { CONNECTION_KINDS, openBus, openClient, openPair, sharedServer } from '../support/harness.js';
import { aborted, counting, event, outcome, range } from '../support/streams.js';
import { closesFlow, isFrame, losing } from '../support/wire.js';

const server = sharedServer({ config: 'max_payload: 65536' });
const limits = { windowBytes: 32_768 };
const chunks = (count, size = 10_000) => range(count).map((index) => Buffer.alloc(size, `${index},`));
const digest = (parts) => parts.reduce((hash, part) => hash.update(part), createHash('sha1')).digest('hex');
const memory = () => Array(2).fill(createMemoryConnection({ maxPayload: 65_536 }));

async function hashing(_ctx, sender, { body, upload }) {
  const parts = [];
  for await (const part of upload ?? []) parts.push(part);
  await sender.sendJson({ body: digest([body]), upload: upload && digest(parts) });
}

/** An endless source that counts its chunks, and says when it is finalised. */
function endless() {
  const source = { made: 0, finalised: event() };
  source.upload = (function* () {
    try {
      yield* counting(() => (source.made++, Buffer.alloc(1000)));
    } finally {
      source.finalised.resolve();
    }
  })();
  return source;
}

describe.each(Object.keys(CONNECTION_KINDS))('over %s', (kind) => {
  test.each(['trailing', 'leading'])(
    'a large body and an upload arrive together on the %s wire',
    async (wire) => {
      const { call, host } = await openPair(await CONNECTION_KINDS[kind](server), hashing, { wire, limits });
      const [body, upload] = [Buffer.concat(chunks(150)), chunks(40)];
      const sent = call({ body, upload });
      const expected = { body: digest([body]), upload: digest(upload) };
      body.fill(0);
      expect((await sent).response.json()).toEqual(expected);
      expect(host.errors).toEqual([]);
    },
  );
});

test.each([
  ['an array', (parts) => parts],
  [
    'an async generator',
    async function* (parts) {
      yield* parts;
    },
  ],
  ['a Node stream', (parts) => Readable.from(parts)],
  ['a web stream', (parts) => new Blob(parts).stream()],
  ['one buffer', (parts) => Buffer.concat(parts)],
  [
    'a buffer that is refilled',
    function* (parts) {
      const reused = Buffer.alloc(10_000);
      for (const part of parts) yield (part.copy(reused), reused);
    },
  ],
])('%s can be uploaded', async (_name, make) => {
  const { call } = await openPair(memory(), hashing, { limits });
  for (const parts of [chunks(20), []])
    expect((await call({ upload: make(parts) })).response.json().upload).toBe(digest(parts));
});

test("every size of body around max_payload arrives, and one past the service's limit never runs", async () => {
  const sizes = [];
  const handler = (_ctx, sender, request) =>
    sender.sendJson([sizes.push(request.body.length), request.upload]);
  const { call } = await openPair(memory(), handler, { host: { limits: { maxBufferedBytes: 100_000 } } });
  const fitting = [...range(120, 49_040), 100_000];
  for (const size of fitting)
    expect((await call({ body: new Uint8Array(size) })).response.json()[1]).toBeNull();
  await expect(call({ body: 'é'.repeat(50_001) })).rejects.toMatchObject({
    code: 'TOO_LARGE',
    message: "a body of 100002 bytes is too large: the service's maxBufferedBytes is 100000",
  });
  expect(sizes).toEqual(fitting);
});

test('large bodies keep their place in the partition, and wait for memory in turn', async () => {
  const seen = [];
  const handler = (_ctx, sender, { resource }) => sender.sendJson(seen.push(resource));
  const { call } = await openPair(memory(), handler, { limits: { maxBufferedBytes: 150_000 } });
  const body = new Uint8Array(100_000);
  await Promise.all([call({ resource: 'a', body }), call({ resource: 'b' }), call({ resource: 'c', body })]);
  expect(seen).toEqual(['a', 'b', 'c']);
  const results = await Promise.all(range(4).map((wsid) => call({ wsid, body })));
  expect(results.map(({ response }) => response.statusCode)).toEqual([200, 200, 200, 200]);
});

test('a peer without version 2 is never sent the request', async () => {
  let requests = 0;
  const go = await openClient(server);
  go.subscribe('q0', { queue: 'q0', callback: () => requests++ });
  await go.flush();
  const bus = await openBus({ servers: server.url, wire: 'leading' });
  const upload = Readable.from(chunks(1));
  const needs = expect.stringContaining('version 2');
  await expect(bus.sendRequest2({ queueId: 'q', upload })).rejects.toMatchObject({
    code: 'NO_RESPONDERS',
    message: needs,
  });
  await expect(bus.sendRequest2({ queueId: 'q', body: chunks(1, 70_000)[0] })).rejects.toMatchObject({
    code: 'TOO_LARGE',
    message: needs,
  });
  await bus.serve({ queue: 'q', handler: hashing });
  for (const parts of range(8).map((count) => chunks(count)))
    expect((await bus.sendRequest2({ queueId: 'q', upload: parts })).response.json().upload).toBe(
      digest(parts),
    );
  await go.flush();
  expect([requests, upload.destroyed]).toEqual([0, true]);
});

test('the source is read no further than a window ahead of the handler, and a cancel ends both', async () => {
  const [paused, failed] = [event(), event()];
  const source = endless();
  const handler = async (ctx, sender, { upload }) => {
    if (!upload) return sender.sendJson('pong');
    try {
      for await (const part of upload) {
        paused.resolve(part);
        await aborted(ctx.signal);
      }
    } catch (error) {
      failed.resolve(error);
    }
  };
  const { call } = await openPair(server, handler, { limits });
  const abort = new AbortController();
  const result = outcome(call({ upload: source.upload }, { signal: abort.signal }));
  await paused;
  for (let trips = 0; trips < 20; trips++) await call({ wsid: 1 });
  expect(source.made).toBeLessThan(45);
  abort.abort();
  await source.finalised;
  expect([(await result).error.code, (await failed).code]).toEqual(['CANCELLED', 'NO_CONSUMER']);
});

test.each([
  [
    'a source that throws',
    function* () {
      yield* chunks(5);
      throw new Error('disk gone');
    },
    'CANCELLED',
    'disk gone',
  ],
  ['a chunk that is no bytes', () => [...chunks(5), 7], 'INVALID_ARGUMENT', 'not 7'],
])('%s fails the call, and the handler never sees an end', async (_name, make, code, text) => {
  const ending = event();
  const { call, host } = await openPair(memory(), (...args) => {
    const read = hashing(...args);
    ending.resolve(
      read.then(
        () => 'whole',
        (error) => error.code,
      ),
    );
    return read;
  });
  await expect(call({ upload: make() })).rejects.toMatchObject({
    code,
    message: expect.stringContaining(text),
  });
  expect([await ending, host.errors]).toEqual(['NO_CONSUMER', []]);
});

test('a handler may answer first and read afterwards', async () => {
  const [answered, read] = [event(), event()];
  const { call, caller } = await openPair(
    server,
    async (ctx, sender, request) => {
      await sender.sendJson('accepted', 202);
      await answered;
      await hashing(ctx, { sendJson: read.resolve }, request);
    },
    { limits },
  );
  expect((await call({ upload: chunks(30) })).response.statusCode).toBe(202);
  answered.resolve();
  await caller.close();
  expect([(await read).upload, caller.errors]).toEqual([digest(chunks(30)), []]);
});

test('a handler may stream its answer while it reads', async () => {
  const echo = (_ctx, sender, { upload }) =>
    sender.stream((out) => out.sendArraySection('parts', [], upload));
  const { call } = await openPair(server, echo, { limits });
  const { values } = await outcome(call({ upload: chunks(50) }), (element) => element.data);
  expect(digest(values)).toBe(digest(chunks(50)));
});

test.each(['not at all', 'in part'])(
  'an upload that the handler reads %s is let go of with the answer',
  async (resource) => {
    const { call, caller, host } = await openPair(server, async (_ctx, sender, { upload }) => {
      if (resource === 'in part') for await (const part of upload) if (part) break;
      await sender.sendJson('enough', 413);
    });
    const upload = Readable.from(endless().upload);
    expect((await call({ upload }, Infinity)).response.statusCode).toBe(413);
    await Promise.all([caller.close({ graceMs: Infinity }), host.close({ graceMs: Infinity })]);
    expect([upload.destroyed, caller.errors, host.errors]).toEqual([true, [], []]);
  },
);

test('a second reading is refused, as is an upload that is none', async () => {
  const { call, host } = await openPair(memory(), async (ctx, _sender, request) => {
    await hashing(ctx, { sendJson() {} }, request);
    await hashing(ctx, { sendJson() {} }, request);
  });
  expect((await call({ upload: chunks(1) })).response.statusCode).toBe(500);
  expect(host.errors).toMatchObject([{ code: 'ALREADY_CONSUMED' }]);
  for (const upload of ['text', 5, null, {}])
    await expect(call({ upload })).rejects.toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: expect.stringContaining('upload'),
    });
});

test.each([
  ['a frame', 0, isFrame],
  ['its close', 0, closesFlow],
  ['its first receipt', 1, (_subject, data) => data[0] === 0xe2],
  ['the response', 1, isFrame],
])('an upload survives the loss of %s', async (_name, side, matches) => {
  const connections = [await openClient(server), await openClient(server)];
  losing(connections[side], matches);
  const { call } = await openPair(connections, hashing, { limits });
  expect((await call({ upload: chunks(30) })).response.json().upload).toBe(digest(chunks(30)));
  expect(connections[side].lost).toBe(1);
});

test.each(['caller', 'host'])('an upload survives a cut connection of the %s', async (side) => {
  const proxy = await openProxy(server);
  const { call } = await openPair(server, hashing, {
    limits,
    [side]: { servers: proxy.url, connectionOptions: FAST_RECONNECT },
  });
  const upload = (function* () {
    for (const [index, part] of chunks(60).entries()) yield (index % 20 === 10 && proxy.cut(), part);
  })();
  expect((await call({ upload }, 25_000)).response.json().upload).toBe(digest(chunks(60)));
});

test.each(['[2,"abcdefghijkl1",0,1000,0,5,0]', '[2,"abcdefghijkl1",1000,1000,0,5]', 'null'])(
  'a request whose bytes are to follow is refused if its offer is %s',
  async (offer) => {
    let runs = 0;
    await openPair(server, (_ctx, sender) => sender.sendJson(++runs));
    const reply = await (await openClient(server)).request('_IBUS.q.p0', `{"IbusExt":${offer}}`);
    expect([reply.headers?.get('Nats-Service-Error-Code'), runs]).toEqual(['400', 0]);
  },
);

describe('idleTimeout', () => {
  test("does not count the wait for the upload's own source", async () => {
    const { call } = await openPair(memory(), hashing, { limits });
    const parts = chunks(2);
    const resumed = event();
    async function* upload() {
      yield parts[0];
      await resumed;
      yield parts[1];
    }
    const answer = call({ upload: upload() }, { idleTimeout: 200 });
    // A call beside it, whose source is never asked, shows that the time has passed twice over.
    const { call: callDeaf } = await openPair(memory(), (ctx) => aborted(ctx.signal));
    await expect(callDeaf({ upload: upload() }, { idleTimeout: 500 })).rejects.toMatchObject({
      code: 'TIMEOUT',
    });
    resumed.resolve();
    expect((await answer).response.json().upload).toBe(digest(parts));
  });

  test('counts the wait for a handler that has stopped reading', async () => {
    async function handler(ctx, _sender, { upload }) {
      await upload[Symbol.asyncIterator]().next();
      await aborted(ctx.signal);
    }
    const { call } = await openPair(memory(), handler, { limits });
    const stalled = call({ upload: endless().upload }, { timeout: Infinity, idleTimeout: 200 });
    await expect(stalled).rejects.toMatchObject({ code: 'TIMEOUT' });
  });
});
