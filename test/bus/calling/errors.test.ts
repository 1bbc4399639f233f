import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { createMemoryConnection } from '../../../src/testing.js';
import { openPair } from '../../support/harness.js';
import { outcome } from '../../support/streams.js';

const memory = () => Array(2).fill(createMemoryConnection());

test('every failure says which call it ended, also one that ends many', async () => {
  const { call, caller } = await openPair(memory(), (_ctx, sender, { resource }) => {
    if (resource === 'stream') return sender.sendParallelResponse2().objectSection('a', [], 1);
  });
  const { error } = await outcome(call({ wsid: 6, resource: 'slow' }, 40));
  expect(error).toMatchObject({ code: 'TIMEOUT', subject: 'q2', queue: 'q', partition: 2, resource: 'slow' });
  expect(error.elapsedMs).toBeGreaterThanOrEqual(40);
  const opened = call({ resource: 'stream' });
  const cut = [outcome(opened), outcome(call({ resource: 'other' }))];
  await opened;
  await caller.close({ graceMs: 0 });
  expect(await Promise.all(cut)).toMatchObject(
    ['stream', 'other'].map((resource) => ({ error: { code: 'CLOSED', resource } })),
  );
});

test('onError is given the request', async () => {
  const reports = [];
  const onError = (...report) => reports.push(report);
  const { call } = await openPair(memory(), () => Promise.reject('thrown'), { host: { onError } });
  await call({ wsid: 5, resource: 'r' });
  expect(reports).toMatchObject([
    ['thrown', { subject: 'q1', queue: 'q', partition: 1, request: { resource: 'r', wsid: 5n } }],
  ]);
});

test.each([
  [{ status: 409, message: 'sold out' }, 'sold out'],
  [new AggregateError([new Error('one'), new Error('two')]), 'one; two'],
  [runInNewContext('new Error("far away")'), 'far away'],
  [{ reason: 'none' }, '{"reason":"none"}'],
])('a close with %j keeps its text', async (error, message) => {
  const { call } = await openPair(memory(), (_ctx, sender) => sender.sendParallelResponse2().close(error));
  expect((await outcome(call())).error).toMatchObject({ code: 'REMOTE', message });
});

test.each([
  ['latin1', 'not UTF-8'],
  ['utf16le', 'UTF-16'],
])('JSON in %s is refused by name, in a request and in a response', async (encoding, text) => {
  const body = Buffer.from('{"name":"Müller"}', encoding);
  const { call } = await openPair(memory(), (_ctx, sender, request) =>
    request.resource ? sender.sendResponse({ statusCode: 200, data: body }) : sender.sendJson(request.json()),
  );
  const { response } = await call({ body });
  expect([response.statusCode, response.text()]).toEqual([400, expect.stringContaining(text)]);
  expect((await call({ resource: 'back' })).response.json).toThrow(text);
});
