import { expect, test } from 'vitest';
import { createClient, defineContract, serveContract, stream, unary } from '../../src/contract/index.js';
import { openBus, sharedServer } from '../support/harness.js';
import { openContract, read } from './support.js';

const server = sharedServer();

test.each([
  [{ q: 4 }, 'queue q has 4 partitions on the bus and 16 in its contract'],
  [{ other: 16 }, 'unknown queue "q"'],
])('a bus with the queues %j is refused by client and service', async (queues, text) => {
  const contract = defineContract({ queue: 'q', partitions: 16, methods: {} });
  const bus = await openBus({ servers: server.url, queues });
  const refusal = { code: 'INVALID_ARGUMENT', message: expect.stringContaining(text) };
  expect(() => createClient(bus, contract)).toThrow(expect.objectContaining(refusal));
  await expect(serveContract(bus, contract, { handlers: {} })).rejects.toMatchObject(refusal);
  expect(bus.queues).toEqual(queues);
});

test('calls run side by side when concurrency is given as undefined', async () => {
  const waiting = [];
  const meet = () =>
    new Promise((resolve) => {
      if (waiting.push(resolve) === 2) for (const wake of waiting) wake('met');
    });
  const options = { concurrency: undefined, handlers: { meet } };
  const { client } = await openContract(server, { meet: unary() }, options);
  expect(await Promise.all([client.meet(), client.meet()])).toEqual(['met', 'met']);
});

test('an upload of whole bytes serves every reading of a stream', async () => {
  async function* sizes(_input, ctx) {
    for await (const chunk of ctx.upload) yield chunk.length;
  }
  const { client } = await openContract(server, { sizes: stream({ upload: true }) }, { handlers: { sizes } });
  const answer = client.sizes(undefined, { upload: new Uint8Array(3) });
  expect([await read(answer), await read(answer)]).toEqual([{ items: [3] }, { items: [3] }]);
});

test('a header that is undefined is left out, by a client and by a plain handler alike', async () => {
  const { client, caller } = await openContract(server, { echo: unary() });
  await caller.serve({
    queue: 'q',
    handler: (_ctx, sender, { headers }) =>
      sender.sendResponse({ statusCode: 204, headers: { ...Object.fromEntries(headers), b: undefined } }),
  });
  let answered;
  await client.echo(undefined, { headers: { a: '1', c: undefined }, onHeaders: (all) => (answered = all) });
  expect([...answered]).toEqual([['a', '1']]);
});
