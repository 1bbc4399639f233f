// How a stream's place, and what a client of ours needs to go on, are written in HTTP.
import { describe, expect, test, vi } from 'vitest';
import { checkpoint, stream, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { sharedServer } from '../support/harness.js';
import { hastenHeartbeats, open, openContractGateway } from '../support/http.js';
import { event } from '../support/streams.js';

const server = sharedServer();

const events = (id?) => ({ headers: { accept: 'text/event-stream', ...(id && { 'last-event-id': id }) } });
const records = (text) =>
  text
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));

describe('a checkpoint and a tuple', () => {
  const ROW = { at: 'é', id: 2 };
  function* rows(_input, { cursor, delivered }) {
    if (cursor) return yield { at: 'after', id: 3, cursor, delivered };
    yield checkpoint(['a', 1]);
    yield ROW;
  }
  const start = () =>
    openContractGateway(server, { rows: stream({ cursor: (row) => [row.at, row.id] }) }, { rows });

  test('are ids to an EventSource, which gets no event for the checkpoint', async () => {
    const { send } = await start();
    expect((await send('rows', events())).text.split('\n\n').slice(0, 2)).toEqual([
      'retry: 1000\nid: $["a",1]',
      'id: $["\\u00e9",2]\ndata: {"at":"é","id":2}',
    ]);
    expect((await send('rows', events('$["\\u00e9",2]'))).text).toContain('"cursor":["é",2]');
    expect((await send('rows?checkpoints=true', events())).text).toContain(
      'event: checkpoint\nid: $["a",1]\ndata: ["a",1]\n\n',
    );
  });

  test('are cursors in NDJSON, where only those who ask get a line without an item', async () => {
    const { send } = await start();
    const rest = [{ item: ROW, cursor: ['é', 2] }, { end: true }];
    expect(records((await send('rows')).text)).toEqual(rest);
    expect(records((await send('rows?checkpoints=true')).text)).toEqual([{ cursor: ['a', 1] }, ...rest]);
    const [{ item }] = records((await send(`rows?cursor=${encodeURIComponent('["é",2]')}&delivered=7`)).text);
    expect(item).toMatchObject({ cursor: ['é', 2], delivered: 7 });
  });

  test.each(['7', '["a"]', '["a",{}]', '$['])('refuse the cursor %s', async (cursor) => {
    const { send } = await start();
    const { status, json } = await send(`rows?cursor=${encodeURIComponent(cursor)}`);
    expect([status, json().error.code]).toEqual([400, 'INVALID_INPUT']);
  });
});

test.each([
  ['at once', false],
  ['after a heartbeat', true],
])('a cookie is never inside a stream of events that opens %s', async (_when, isLate) => {
  if (isLate) hastenHeartbeats();
  const begun = event();
  async function* rows(_input, { responseHeaders }) {
    if (isLate) await begun;
    responseHeaders.set('Set-Cookie', 'session=secret; HttpOnly');
    responseHeaders.set('Content-Language', 'nl');
    yield 1;
  }
  const { url } = await openContractGateway(server, { rows: stream() }, { rows });
  const response = await open(url, '/api/q/rows?attempt=1', { method: 'POST', ...events() });
  begun.resolve();
  const text = (await response.toArray()).join('');
  expect(text).toMatch(/event: headers\ndata: .*\["content-language","nl"\]/);
  expect(text).not.toContain('secret');
  expect(response.headers['set-cookie']).toEqual(isLate ? undefined : ['session=secret; HttpOnly']);
});

describe('a client that gives its attempt', () => {
  test('gets one try of a stream that the gateway resumes for others', async () => {
    const rows = vi.fn(function* (_input, { cursor }) {
      if (cursor !== undefined) return yield 2;
      yield 1;
      throw new StatusError(503, 'away');
    });
    const { post } = await openContractGateway(server, { rows: stream({ cursor: (row) => row }) }, { rows });
    expect(records((await post('rows?attempt=1')).text)).toMatchObject([
      { item: 1 },
      { error: { status: 503 }, reach: 'answered', wasTaken: true },
    ]);
    expect(rows).toHaveBeenCalledOnce();
    expect(records((await post('rows')).text)).toMatchObject([{ item: 1 }, { item: 2 }, { end: true }]);
  });

  test('is told that nobody serves its call, for which the gateway would wait', async () => {
    const { post } = await openContractGateway(server, { get: unary() });
    expect((await post('get?attempt=1&timeout=600000')).json()).toMatchObject({
      error: { code: 'NO_RESPONDERS', status: 503 },
      reach: 'not run',
      wasTaken: false,
    });
  });
});
