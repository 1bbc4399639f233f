import { readdirSync, readFileSync } from 'node:fs';
import { Ajv } from 'ajv';
import { expect, test } from 'vitest';
import { openClient, openPair, sharedServer } from '../../support/harness.js';
import { arrived, hanging } from '../../support/services.js';
import { drain, event, outcome, range, streaming } from '../../support/streams.js';

const server = sharedServer();
const folder = new URL('../../../schemas/', import.meta.url);
const schemas = readdirSync(folder).map((name) => JSON.parse(readFileSync(new URL(name, folder), 'utf8')));
const ajv = new Ajv({ schemas });
/** The schemas allow members that a later version adds. This one drops them, so a test can see them. */
const pruner = new Ajv({ schemas, removeAdditional: 'all' });

async function openManaged(handler, options = {}) {
  const pair = await openPair(server, handler, options);
  const nc = await openClient(server);

  /** Checks every reply against its schema, and that the request schema agrees on what is a bad request. */
  async function manage(verb, body?) {
    const subject = `$IBUS.q.${pair.service.id}.${verb.toUpperCase()}`;
    const reply = (await nc.request(subject, body ? JSON.stringify(body) : '', { timeout: 20_000 })).json();
    const known = structuredClone(reply);
    pruner.validate(`ibus.v1.${verb}_response.json`, known);
    expect(pruner.errors).toBeNull();
    expect(reply).toEqual(known);
    expect(ajv.validate(`ibus.v1.${verb}_request.json`, body ?? {})).toBe(reply.error?.code !== 400);
    return reply;
  }
  return { ...pair, manage };
}

test('the schemas are draft-07, and refuse what they should', () => {
  for (const schema of schemas) expect(schema.$schema).toBe('http://json-schema.org/draft-07/schema#');
  const type = 'ibus.v1.cancel_response';
  const error = { code: 404, description: 'gone' };
  const replies = [
    { type },
    { id: 1 },
    { type, id: '1' },
    { type, id: 1, error },
    { type, error: { code: 404 } },
  ];
  expect(replies.filter((reply) => ajv.validate(`${type}.json`, reply))).toEqual([]);
});

test('it lists partitions with their backlog, and exchanges without their content', async () => {
  const { call, manage, caller } = await openManaged(hanging().handler);
  await call({ wsid: 1, resource: 'stream' }, Infinity);
  const secrets = {
    header: { a: 'secret' },
    query: { a: 'secret' },
    body: 'secret',
    attachments: { a: 'secret' },
  };
  void outcome(call({ wsid: 2n ** 62n, method: 'POST', resource: 'r'.repeat(300), ...secrets }, 20_000));
  for (const resource of ['b', 'c']) void outcome(call({ resource }));
  await arrived({ caller });

  expect(await manage('partitions')).toEqual({
    type: 'ibus.v1.partitions_response',
    ...{ queue: 'q', draining: false, total: 4, offset: 0, limit: 256 },
    partitions: [
      { partition: 0, running: 1, backlog: 2 },
      ...range(3, 1).map((partition) => ({ partition, running: 0, backlog: 0 })),
    ],
  });
  const reply = await manage('exchanges');
  expect(reply.exchanges).toMatchObject([
    { id: 1, partition: 1, state: 'answering', extended: true, resource: 'stream' },
    {
      id: 2,
      partition: 0,
      state: 'running',
      method: 'POST',
      wsid: '4611686018427387904',
      resource: 'r'.repeat(256),
    },
    { id: 3, state: 'waiting' },
    { id: 4, state: 'waiting' },
  ]);
  expect(reply.exchanges[0]).not.toHaveProperty('remaining_ms');
  expect(reply.exchanges[1].remaining_ms).toBeGreaterThan(0);
  expect(JSON.stringify(reply)).not.toMatch(/secret|c2VjcmV0/);
});

test('long lists come in pages', async () => {
  const { call, manage, caller } = await openManaged(hanging().handler, { queues: { q: 300 } });
  for (const wsid of range(300)) void outcome(call({ wsid }));
  await arrived({ caller });
  for (const verb of ['partitions', 'exchanges']) {
    const pages = await Promise.all([0, 256, 512].map((offset) => manage(verb, { offset })));
    expect(pages.map((page) => [page.total, page[verb].length])).toEqual([
      [300, 256],
      [300, 44],
      [300, 0],
    ]);
    expect(pages.flatMap((page) => page[verb].map(({ partition }) => partition))).toEqual(range(300));
  }
});

test('cancel and drain do not exist unless the service opts in', async () => {
  const { caller, service } = await openManaged(() => {});
  for (const verb of ['CANCEL', 'DRAIN'])
    await expect(caller.requestJson(`$IBUS.q.${service.id}.${verb}`)).rejects.toMatchObject({
      code: 'NO_RESPONDERS',
    });
});

test('a bad request is a typed error, and has no effect', async () => {
  const { manage } = await openManaged(() => {}, { serve: { remoteControl: true } });
  const requests = [
    ['partitions', { offset: -1 }],
    ['exchanges', { offset: '1' }],
    ['cancel', {}],
    ['cancel', { id: 1.5 }],
    ['drain', { graceMs: 0 }],
    ['drain', []],
  ];
  for (const [verb, body] of requests) expect((await manage(verb, body)).error.code).toBe(400);
  expect((await manage('cancel', { id: 9 })).error).toEqual({
    code: 404,
    description: 'no exchange 9 is in flight',
  });
  expect((await manage('partitions')).draining).toBe(false);
});

test('cancel ends a stream at the handler and the caller', async () => {
  const { handler, left } = hanging();
  const { call, manage } = await openManaged(handler, { serve: { remoteControl: true } });
  const { sections } = await call({ resource: 'stream' });
  expect(await manage('cancel', { id: 1 })).toEqual({ type: 'ibus.v1.cancel_response', id: 1 });
  expect(await left).toMatchObject({ code: 'CANCELLED' });
  expect(await drain(sections)).toMatchObject({ values: [1], error: { code: 'CANCELLED' } });
  expect((await manage('exchanges')).total).toBe(0);
});

test('cancel answers 503 for a request that waits or runs, and frees its place', async () => {
  const { call, manage, caller } = await openManaged(hanging().handler, { serve: { remoteControl: true } });
  const calls = [call(), call()];
  await arrived({ caller });
  for (const id of [2, 1]) {
    await manage('cancel', { id });
    const { response } = await calls[id - 1];
    expect([response.statusCode, response.text()]).toEqual([503, 'an operator cancelled the exchange']);
  }
  expect((await manage('partitions')).partitions[0]).toEqual({ partition: 0, running: 0, backlog: 0 });
});

test('drain lets exchanges finish, and can be watched until they have', async () => {
  const release = event();
  const source = async function* () {
    yield 1;
    yield await release;
  };
  const { service, call, manage } = await openManaged(streaming(source), { serve: { remoteControl: true } });
  const { sections } = await call();
  expect(await manage('drain')).toEqual({ type: 'ibus.v1.drain_response', exchanges: 1 });
  expect((await manage('partitions')).draining).toBe(true);
  await expect(call()).rejects.toMatchObject({ code: 'NO_RESPONDERS' });
  release.resolve(2);
  expect(await drain(sections)).toEqual({ values: [1, 2], error: undefined });
  expect(await service.stopped).toBeUndefined();
});

test('a second drain can shorten the grace period', async () => {
  const { service, call, manage } = await openManaged(hanging().handler, { serve: { remoteControl: true } });
  const { sections } = await call({ resource: 'stream' });
  await manage('drain', { grace_ms: 3_600_000 });
  await manage('drain', { grace_ms: 0 });
  expect((await drain(sections)).error.code).toBe('CLOSED');
  await service.stopped;
});
