// Version 1 of the extension, as the first release spoke it.
import { readFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createMemoryConnection } from '../../src/testing.js';
import recorded from '../fixtures/extension-v1.json' with { type: 'json' };
import { openBus } from '../support/harness.js';
import { readResult, scripted } from '../support/recordings.js';
import { aborted, event, hex, unhex } from '../support/streams.js';

const limits = { maxBufferedBytes: 1024 };
const INSTANCE = [20, 44];
const withInstance = (frame, instance) =>
  frame.startsWith('e1')
    ? frame.slice(0, INSTANCE[0]) + hex(Buffer.from(instance)) + frame.slice(INSTANCE[1])
    : frame;

async function oldHandler(answer) {
  const connection = createMemoryConnection();
  const bus = await openBus({ connection, limits });
  const send = (reply) => (message) => connection.publish(reply, unhex(message));
  connection.subscribe('q0', {
    callback: (_error, { reply, data }) => answer(send(reply), JSON.parse(Buffer.from(data)), connection),
  });
  return bus;
}

describe.each(recorded.exchanges)('$name', ({ script, request, messages, control, read, error }) => {
  test('our requester reads it', async () => {
    const bus = await oldHandler(async (send, _request, connection) => {
      // One at a time, so that the reader keeps up and the window is kept.
      for (const message of messages) {
        send(message);
        await connection.flush();
      }
    });
    expect(await readResult(bus.sendRequest2({ queueId: 'q' }))).toEqual({ read, error });
  });

  test('our handler takes its offer and its credit, and sends the same', async () => {
    // With the clock still, no pause of the producer moves the boundary between two frames.
    const clock = vi.spyOn(performance, 'now').mockReturnValue(1);
    onTestFinished(() => clock.mockRestore());
    const connection = createMemoryConnection({ maxPayload: 256 });
    const bus = await openBus({ connection, limits });
    const { id } = await bus.serve({ queue: 'q', handler: scripted(script) });
    const seen = [];
    const callback = (_error, { data }) => {
      seen.push(hex(data));
      for (const credit of control) connection.publish(`_IBUS.q.${id}`, unhex(credit.hex));
    };
    connection.subscribe('reply', { callback });
    connection.publish('q0', Buffer.from(request), { reply: 'reply' });
    await bus.close();
    clock.mockRestore();
    expect(seen).toEqual(messages.map((message) => withInstance(message, id)));
  });
});

const heartbeat = `e1 01 00000000 00040000 ${hex(Buffer.from('abcdefghijkl'))} e1`.replaceAll(' ', '');

test('a heartbeat names the instance, to which a cancel then goes', async () => {
  const cancel = event();
  const abort = new AbortController();
  const bus = await oldHandler(async (send, { IbusExt: [, id] }, connection) => {
    connection.subscribe('_IBUS.q.abcdefghijkl', {
      callback: (_error, { data }) => cancel.resolve([hex(data), id]),
    });
    send(heartbeat);
    await connection.flush();
    abort.abort();
  });
  await expect(bus.sendRequest2({ queueId: 'q' }, { signal: abort.signal })).rejects.toMatchObject({
    code: 'CANCELLED',
  });
  const [bytes, id] = await cancel;
  expect(bytes).toBe(`010000000000000000${hex(Buffer.from(id))}`);
});

test('our handler takes a cancel that is sent to all instances', async () => {
  const connection = createMemoryConnection();
  const bus = await openBus({ connection });
  const reason = event();
  await bus.serve({ queue: 'q', handler: (ctx) => reason.resolve(aborted(ctx.signal)) });
  connection.publish('q0', Buffer.from('{"IbusExt":[1,"a",1024,1024,0]}'), { reply: 'reply' });
  connection.publish('_IBUS.q.all', unhex('01000000000000000061'));
  expect(await reason).toMatchObject({ code: 'NO_CONSUMER' });
});

test('the frame in the docs is the recorded one', () => {
  const page = readFileSync(new URL('../../docs/wire.md', import.meta.url), 'utf8');
  const { messages } = recorded.exchanges.find(({ name }) => name === 'the example in the docs');
  expect(/```text\n(e1[^`]*)/.exec(page)[1].replace(/\s/g, '')).toBe(
    withInstance(messages[0], 'abcdefghijkl'),
  );
});

const frame = (records, { version = '01', window = '00040000', instance = 'abcdefghijkl' } = {}) =>
  `e1${version}00000000${window}${hex(Buffer.from(instance))}${records}e1`;

test.each([
  ['a version that was not offered', [frame('', { version: '02' })], 'version 2'],
  ['an instance that is no subject token', [frame('', { instance: 'a.> PUB x 0\n' })], 'instance'],
  ['a window larger than the offer', [frame('', { window: '01040000' })], 'window'],
  ['a record of unknown type', [frame('09000000')], 'record type 9'],
  ['a plain packet among frames', [frame('03030000000031'), '3205'], 'plain packet'],
  ['a split record that is left unfinished', [frame('13020000000005010000' + '31')], 'unfinished'],
  [
    'more than the window allows',
    [frame('03030000000031' + '0501000032'.repeat(20)), frame('0501000032').replace('e10100', 'e10101')],
    'window',
  ],
])('our requester refuses %s', async (_name, messages, text) => {
  const bus = await oldHandler((send) => messages.forEach(send));
  const { error } = await readResult(bus.sendRequest2({ queueId: 'q' }));
  expect(error).toMatchObject({ code: 'MALFORMED', message: expect.stringContaining(text) });
});
