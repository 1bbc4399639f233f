import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { StatusError } from '../../src/index.js';
import { MODES, openPair, sharedServer } from '../support/harness.js';
import { event, outcome } from '../support/streams.js';

const MAX_PAYLOAD = 4096;
const server = sharedServer({ config: `max_payload: ${MAX_PAYLOAD}` });
const pattern = randomBytes(1 << 16);
const bytesOf = (size) => Buffer.alloc(size, pattern);
const intact = (size) => (payload) => bytesOf(size).equals(payload.data);

/** Answers with a payload of the size in `wsid`, and tells `sent` how its send went. */
async function sizedPair(options) {
  let sent = event();
  const handler = async (_ctx, sender, { resource, wsid, body }) => {
    const size = Number(wsid);
    const watch = (send) =>
      sent.resolve(
        send.then(
          () => 'sent',
          ({ code }) => code,
        ),
      );
    if (resource === 'request') return sender.sendJson(body.length);
    if (resource === 'status') throw new StatusError(400, 'e'.repeat(size));
    if (resource === 'response') return watch(sender.sendResponse({ statusCode: 400, data: bytesOf(size) }));
    const out = sender.sendParallelResponse2();
    await out.sendArraySection('', [], [bytesOf(0)]);
    if (resource === 'element') watch(out.sendElement('', bytesOf(size)));
    out.close(resource === 'error' ? 'e'.repeat(size) : undefined);
  };
  const pair = await openPair(server, handler, options);
  const ask = (resource, size) => ((sent = event()), pair.call({ resource, wsid: size }, Infinity));
  return { ...pair, ask, sent: () => sent };
}

describe.each(Object.keys(MODES))('around max_payload, %s', (mode) => {
  const plain = mode !== 'extended';

  test('a request is intact up to the limit, and TOO_LARGE one byte over it', async () => {
    const { call } = await sizedPair(MODES[mode]);
    const send = (padding) =>
      call({ resource: 'request', body: 'abc', extra: { p: 'p'.repeat(padding) } }, Infinity);
    const { message } = await send(MAX_PAYLOAD).catch((error) => error);
    const fitting = 2 * MAX_PAYLOAD - Number(/a request of (\d+) bytes/.exec(message)[1]);
    await expect(send(fitting + 1)).rejects.toMatchObject({ code: 'TOO_LARGE' });
    for (const padding of [fitting - 1, fitting]) expect((await send(padding)).response.json()).toBe(3);
  });

  test.each([1, -1, 0])('a response, an element and an error text at the limit %i', async (offset) => {
    const { ask, sent, host } = await sizedPair(MODES[mode]);
    const fails = plain && offset > 0;

    const responseSize = MAX_PAYLOAD - 4 + offset;
    const { response } = await ask('response', responseSize);
    expect(await sent()).toBe(fails ? 'TOO_LARGE' : 'sent');
    if (fails)
      expect([response.statusCode, response.text()]).toEqual([500, expect.stringContaining('too large')]);
    else expect(intact(responseSize)(response)).toBe(true);

    const size = MAX_PAYLOAD - 1 + offset;
    const { values, error } = await outcome(ask('element', size), intact(size));
    expect(await sent()).toBe(fails ? 'TOO_LARGE' : 'sent');
    expect(values.slice(1)).toEqual(fails ? [] : [true]);
    expect(error?.message).toEqual(fails ? expect.stringContaining('too large') : undefined);

    const closed = await outcome(ask('error', size), intact(0));
    expect(closed.error.message).toBe('e'.repeat(fails ? size - 1 : size));
    expect(host.errors.map(({ code }) => code)).toEqual(fails ? Array(3).fill('TOO_LARGE') : []);
  });

  test('a StatusError with a long text is still answered', async () => {
    const { ask } = await sizedPair(MODES[mode]);
    const { response } = await ask('status', 10_000);
    expect([response.statusCode, response.data.length === 10_000]).toEqual(
      plain ? [500, false] : [400, true],
    );
  });
});

describe.each(['caller', 'host'])('around the maxBufferedBytes of the %s', (side) => {
  const limit = 100_000;

  test('a response and an element of that size are rejoined; one byte more fails both sides at once', async () => {
    const { ask, sent } = await sizedPair({ [side]: { limits: { maxBufferedBytes: limit } } });
    await expect(ask('response', limit + 1)).rejects.toMatchObject({ code: 'TOO_LARGE' });
    expect(await sent()).toBe('TOO_LARGE');
    expect(await outcome(ask('element', limit + 1), intact(0))).toMatchObject({
      values: [true],
      error: { code: 'TOO_LARGE' },
    });
    expect(await sent()).toBe('TOO_LARGE');
    expect(intact(limit)((await ask('response', limit)).response)).toBe(true);
    expect(await outcome(ask('element', limit), intact(limit))).toEqual({ values: [false, true] });
  });
});

test('the default limit carries an element of 64 MiB', async () => {
  const { ask } = await sizedPair({});
  expect(await outcome(ask('element', 64 << 20), intact(64 << 20))).toEqual({ values: [false, true] });
});

test('text is split between any two bytes, and the longest section header fits', async () => {
  const text = '😀é'.repeat(5000);
  const path = Array(255).fill('p'.repeat(255));
  const { call } = await openPair(server, async (_ctx, sender) => {
    const out = sender.sendParallelResponse2();
    await out.sendMapSection('t', path, [
      ['one', text],
      ['two', text],
    ]);
    out.close();
  });
  const { values } = await outcome(call(), (element) => [element.section.path, element.name, element.json()]);
  expect(values).toEqual([
    [path, 'one', text],
    [path, 'two', text],
  ]);
});
