import { on, EventEmitter } from 'node:events';
import { readFileSync } from 'node:fs';
import { fromBinary, fromJsonString } from '@bufbuild/protobuf';
import { describe, expect, test } from 'vitest';
import { createNrpcClient, serveNrpc } from '../../src/nrpc/index.js';
import { NoFileOptions } from '../fixtures/nrpc/gen/bare_pb.js';
import { Shelf, Stock } from '../fixtures/nrpc/gen/depot_pb.js';
import { WithGoPackage } from '../fixtures/nrpc/gen/plain_pb.js';
import { openBus, openClient, sharedServer } from '../support/harness.js';
import { collect, recordedStock } from '../support/nrpc.js';
import { aborted, event, hex, unhex } from '../support/streams.js';

const fixture = (name) => readFileSync(new URL(`../fixtures/${name}`, import.meta.url), 'utf8');
const recording = JSON.parse(fixture('nrpc-recorded.json'));
const server = sharedServer();

const isRequest = (message) => message.meaning.startsWith('request');
const isItem = (message) => ['success reply', 'stream item'].includes(message.meaning);
const isCancel = (message) => message.meaning.startsWith('cancel');
const fromServer = (message) => message.direction === 'server-to-client';
const caseNamed = (name) => recording.cases.find((each) => each.name === name);
const exchanges = recording.cases.filter(({ messages }) => messages.some(isRequest));

/** The recorded calls of a case, each with the messages that followed its request. */
function callsOf({ messages }) {
  return messages.filter(isRequest).map((request) => ({
    request,
    rest: messages.filter(({ subject }) => [request.reply, `${request.reply}.heartbeat`].includes(subject)),
  }));
}

/** JSON is compared by value, and protobuf by bytes. */
function comparable(data) {
  return data[0] === 0x7b ? JSON.parse(Buffer.from(data).toString()) : hex(data);
}

function decode(schema, subject, message) {
  return subject.endsWith('.json')
    ? fromJsonString(schema, message.text)
    : fromBinary(schema, unhex(message.hex));
}

/** Subscribes, and returns a function that gives the next message. */
async function listen(peer, subject) {
  const emitter = new EventEmitter();
  const messages = on(emitter, 'message');
  peer.subscribe(subject, { callback: (_error, message) => emitter.emit('message', message) });
  await peer.flush();
  return async () => (await messages.next()).value[0];
}

test('the fixtures are the recorded definitions', () => {
  for (const [name, text] of Object.entries(recording.protos)) expect(fixture(`nrpc/${name}`)).toBe(text);
});

test('every case is played', () => {
  expect(recording.cases.filter((each) => !exchanges.includes(each)).map(({ name }) => name)).toEqual([
    'norequest',
    'norequest-empty-package-subject',
    'pool-norequest-default',
  ]);
});

describe('as the server', () => {
  const clientError = (text) => ({ __error__: { message: expect.stringMatching(text) } });
  const binaryError = (text) => expect.stringMatching(new RegExp(`^0012..${hex(Buffer.from(text))}`));

  /** What the last call gets in place of Go's answer: for Go's faults, and for the words of a decoder. */
  const OURS = {
    'blank-error/protobuf': ['000800'],
    'stream-blank-error/protobuf': ['0a05626c616e6b1001', '000800'],
    'json-unknown-field': [clientError(/^bad request received: .*"extra"/)],
    'json-void-empty-payload': [clientError(/^bad request received: /)],
    'undecodable-request': [binaryError('bad request received: ')],
    'unknown-method': [binaryError('unknown method')],
    'unknown-method-json': [clientError(/^unknown method "nosuch"/)],
    'unknown-encoding': [binaryError('unknown encoding')],
    'too-many-tokens': [binaryError('unknown encoding')],
    'too-few-params': [binaryError('the subject lacks parameters')],
    'noreply-with-inbox-undecodable': [],
    'pool-full-stream': [`0008041219${hex(Buffer.from('too many pending requests'))}`],
  };
  /** The server of these is a probe or nobody; the other two have tests of their own. */
  const NOT_REPLAYED = /^(client-gets|no-responders|poll|stream-json-empty-heartbeat)/;

  async function serveAll(stock, stockOptions?) {
    const bus = await openBus({ servers: server.url });
    const locate = (_query, { params }) => ({
      itemName: [params.region, params.tenant, params.aisle, params.bin].join('/'),
    });
    const services = {
      Stock: await serveNrpc(bus, Stock, stock, stockOptions),
      Shelf: await serveNrpc(bus, Shelf, { locate }),
      WithGoPackage: await serveNrpc(bus, WithGoPackage, { sayIt: (text) => text }),
      NoFileOptions: await serveNrpc(bus, NoFileOptions, { sayIt: (text) => text }),
    };
    return { bus, services, peer: await openClient(server) };
  }

  test('subscribes as Go does', async () => {
    const { services } = await serveAll({});
    const subjects = Object.entries(services).map(([name, { subject }]) => [name, subject]);
    expect(Object.fromEntries(subjects)).toEqual(recording.generated_subscription_subjects);
  });

  test.for(exchanges.filter(({ name }) => !NOT_REPLAYED.test(name)))('$name', async (recorded) => {
    const { name, messages } = recorded;
    const notes = [];
    const stallAfter = messages.some(isCancel) ? messages.filter(isItem).length : Infinity;
    // Go's pool holds one call more than its queue size.
    const pool = name.startsWith('pool') ? { concurrency: 1, maxBacklog: 2, maxWaitMs: 300 } : {};
    const recordedKeepAlives = messages.filter(({ meaning }) => meaning === 'keep-alive').length;
    let pauses = 0;
    // A pause lasts until what it was meant to bring about: refusals, an abort or a keep-alive.
    async function pause(signal) {
      if (name.startsWith('pool')) await received(calls.length - 1);
      else if (name === 'stream-no-heartbeat') throw await aborted(signal);
      else if (recordedKeepAlives > 1 && ++pauses < recordedKeepAlives)
        await expect.poll(() => keepAlives, { timeout: 20_000 }).toBeGreaterThanOrEqual(pauses);
    }
    const { bus, peer } = await serveAll(
      recordedStock({ stallAfter, pause, onNote: () => void notes.push(1) }),
      pool,
    );

    const calls = callsOf(recorded);
    const got = calls.map(() => []);
    let keepAlives = 0;
    calls.forEach(({ request }, index) => {
      const callback = (_error, { data }) =>
        hex(data) === '00' ? keepAlives++ : got[index].push(comparable(data));
      if (request.reply) peer.subscribe(request.reply, { callback });
    });
    const answers = (list) => list.filter((each) => fromServer(each) && each.meaning !== 'keep-alive');
    const received = (count) =>
      expect.poll(() => got.flat().length, { timeout: 20_000, interval: 5 }).toBe(count);
    for (const [index, message] of messages.entries()) {
      if (fromServer(message)) continue;
      if (isCancel(message)) await received(answers(messages.slice(0, index)).length);
      peer.publish(message.subject, unhex(message.hex), { reply: message.reply ?? undefined });
    }

    const expected = calls.map(({ rest }) => answers(rest).map((each) => comparable(unhex(each.hex))));
    if (OURS[name]) expected[calls.length - 1] = OURS[name];
    await received(expected.flat().length);
    // Whatever else the server had to say has arrived after this.
    await peer.flush();
    await bus.close();
    await peer.flush();
    expect(got).toEqual(expected);
    expect(notes.length).toBe(recorded.outcome.filter((line) => line === 'go-server handler ran').length);
    expect(bus.errors.map(({ code }) => code)).toEqual(
      name.endsWith('inbox-undecodable') ? ['MALFORMED'] : [],
    );
    if (recordedKeepAlives > 1) expect(keepAlives).toBeGreaterThanOrEqual(recordedKeepAlives - 1);
  });

  test('stream-json-empty-heartbeat: the stream lives on', async () => {
    const { peer } = await serveAll(recordedStock({ pause: aborted }));
    const [request, heartbeat] = caseNamed('stream-json-empty-heartbeat').messages;
    const next = await listen(peer, request.reply);
    peer.publish(request.subject, unhex(request.hex), { reply: request.reply });
    expect(hex((await next()).data)).toBe('00');
    peer.publish(heartbeat.subject, unhex(heartbeat.hex));
    expect(hex((await next()).data)).toBe('00');
  });

  test.for(['poll', 'poll-too-few'])('%s', async (name) => {
    const [request, ...replies] = caseNamed(name).messages;
    await serveAll(recordedStock({ serial: 1n }));
    const { peer } = await serveAll(recordedStock({ serial: 2n }));
    const next = await listen(peer, request.reply);
    peer.publish(request.subject, unhex(request.hex), { reply: request.reply });
    expect([hex((await next()).data), hex((await next()).data)].sort()).toEqual(
      replies.map((each) => each.hex),
    );
  });

  test.for([
    ['norequest', { encodings: ['protobuf', 'json'] }, 2],
    ['pool-norequest-default', { concurrency: 1 }, 1],
  ])('%s', async ([, options, count]) => {
    const { services, peer, bus } = await serveAll({}, options);
    const seen = [];
    peer.subscribe('acme.>', {
      callback: (_error, { subject, data }) => seen.push([subject, comparable(data)]),
    });
    await peer.flush();
    await services.Stock.publish.arrivals(
      { itemName: 'nut', serial: 3n },
      { params: { region: 'eu', dock: 'd1' } },
    );
    await peer.flush();
    const recorded = caseNamed('norequest').messages.slice(0, count);
    expect(seen).toEqual(recorded.map((each) => [each.subject, comparable(unhex(each.hex))]));
    expect(bus.errors).toEqual([]);
  });

  test('norequest-empty-package-subject: without the leading dot', async () => {
    const { services, peer } = await serveAll({});
    const [recorded] = caseNamed('norequest-empty-package-subject').messages;
    const next = await listen(peer, recorded.subject.slice(1));
    await services.WithGoPackage.publish.news({ value: 'hi' });
    expect(hex((await next()).data)).toBe(recorded.hex);
  });
});

describe('as the client', () => {
  /** How the call ends where that is not an error on the wire. */
  const FAILURES = {
    'stream-blank-error/protobuf': { code: 'TIMEOUT' },
    'poll-too-few': { code: 'TIMEOUT' },
    'pool-full-stream': { code: 'TIMEOUT' },
    'client-gets-error-key': { code: 'MALFORMED' },
    'client-gets-ascii-zero': { code: 'MALFORMED' },
    'client-gets-wrong-count': { code: 'DATA_LOSS' },
    'client-gets-spaced-error': { code: 'REMOTE', type: 'SERVER', message: 'x' },
    'client-gets-extra-error-field': { code: 'REMOTE', type: 'CLIENT', message: 'x' },
  };
  const POLLS = { poll: 2, 'poll-too-few': 3, 'no-responders-poll': 1 };

  function targetOf(subject) {
    const [, , region, , token] = subject.split('.');
    if (subject.startsWith('WithGoPackage')) return [WithGoPackage, 'sayIt', {}];
    if (subject.startsWith('bare')) return [NoFileOptions, 'sayIt', {}];
    if (token === 'Room') return [Shelf, 'locate', { region, tenant: 't42', aisle: 'a3', bin: 'b9' }];
    return [Stock, Stock.methods.find(({ name }) => name.toLowerCase() === token).localName, { region }];
  }

  function expectedError(name, rest, isLast) {
    if (isLast && FAILURES[name]) return FAILURES[name];
    if (rest.some(isCancel)) return { code: 'CANCELLED' };
    if (name.startsWith('no-responders')) return { code: 'NO_RESPONDERS' };
    const error = rest.at(-1)?.error;
    if (error && error.type !== 'EOS') return { code: 'REMOTE', type: error.type, message: error.message };
  }

  /** A probe's request is not ours to send, but what Go answered to it is ours to read. */
  const playable = exchanges.filter(
    ({ name, messages }) =>
      messages[0].sender === 'go-client' || (messages.some(fromServer) && !name.startsWith('noreply')),
  );

  test.for(playable)('$name', async (recorded) => {
    const { name } = recorded;
    const bus = await openBus({ servers: server.url });
    const peer = await openClient(server);
    const served = !name.startsWith('no-responders');
    const nextRequest = served && (await listen(peer, `${recorded.messages[0].subject.split('.')[0]}.>`));

    const calls = callsOf(recorded);
    for (const { request, rest } of calls) {
      const byGo = request.sender === 'go-client';
      const [service, localName, params] = targetOf(request.subject);
      const { input, output } = service.method[localName];
      const encoding = request.subject.endsWith('.json') ? 'json' : 'protobuf';
      const method = createNrpcClient(bus, service, { params, encoding })[localName];
      const error = expectedError(name, rest, request === calls.at(-1).request);
      const controller = new AbortController();
      const options = { signal: controller.signal, timeout: error?.code === 'TIMEOUT' ? 1500 : 20_000 };
      const message = byGo ? decode(input, request.subject, request) : {};
      const items = rest.filter(isItem).map((each) => decode(output, request.subject, each));

      let count = 0;
      const allRead = event();
      const outcome = collect(
        POLLS[name] ? method.poll(message, { ...options, count: POLLS[name] }) : method(message, options),
        (item) => (++count === items.length && allRead.resolve(), item),
      );

      if (served) {
        const { subject, reply, data } = await nextRequest();
        if (byGo) {
          expect([subject, comparable(data)]).toEqual([request.subject, comparable(unhex(request.hex))]);
          expect(Boolean(reply)).toBe(Boolean(request.reply));
        }
        const nextBeat = reply && (await listen(peer, `${reply}.heartbeat`));
        for (const each of rest) {
          if (fromServer(each)) peer.publish(reply, unhex(each.hex));
          if (fromServer(each) || !byGo) continue;
          if (isCancel(each)) await allRead.then(() => controller.abort());
          let beat = await nextBeat();
          while (isCancel(each) && ['', '7b7d'].includes(hex(beat.data))) beat = await nextBeat();
          expect(comparable(beat.data)).toEqual(comparable(unhex(each.hex)));
        }
      }
      const got = await outcome;
      expect(got.values).toEqual(request.reply ? items : [undefined]);
      if (error) expect(got.error).toMatchObject(error);
      else expect(got.error).toBeUndefined();
    }
    expect(bus.errors).toEqual([]);
  });

  test.for(caseNamed('norequest').messages)('norequest on $subject', async (recorded) => {
    const bus = await openBus({ servers: server.url });
    const encoding = recorded.subject.endsWith('.json') ? 'json' : 'protobuf';
    const stock = createNrpcClient(bus, Stock, { encoding, params: { region: 'eu' } });
    const arrivals = stock.arrivals({ params: { dock: 'd1' } })[Symbol.asyncIterator]();
    await stock.note({});
    (await openClient(server)).publish(recorded.subject, unhex(recorded.hex));
    expect((await arrivals.next()).value).toMatchObject({ itemName: 'nut', serial: 3n });
  });
});
