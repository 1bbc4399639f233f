import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { z } from 'zod';
import {
  bytes,
  createHttpClient,
  defineContract,
  RpcError,
  stream,
  unary,
} from '../../src/contract/index.js';
import { BusError } from '../../src/index.js';
import { read } from '../contract/support.js';
import { sharedServer } from '../support/harness.js';
import { openContractGateway } from '../support/http.js';

const server = sharedServer();

const PIECES = [
  '%',
  '%00',
  '%ff',
  '%0d%0a',
  '"',
  '\\',
  '{',
  '[',
  '/',
  '..',
  '&',
  '=',
  '?',
  '-',
  '0',
  '1e999',
  '9'.repeat(30),
  '$end',
  'null',
  '__proto__',
  '\n',
  '\r',
  '\n\n',
  '\0',
  '\xff',
  ' ',
  ',',
  ';',
];

/** One of `samples`, with up to three pieces put in, and a little taken out at each. Each character is a byte. */
function mutated(samples) {
  const edit = fc.tuple(fc.noBias(fc.nat()), fc.nat(4), fc.constantFrom('', ...PIECES));
  const apply = (sample, [at, cut, piece]) =>
    sample.slice(0, (at %= sample.length + 1)) + piece + sample.slice(at + cut);
  return fc
    .tuple(fc.constantFrom(...samples), fc.array(edit, { maxLength: 3 }))
    .map(([sample, edits]) => edits.reduce(apply, sample));
}

test('a mutated request costs the gateway one exchange, and is never its own fault', async () => {
  const Ref = z.object({ id: z.string() });
  const methods = {
    get: unary({ input: Ref, idempotent: true, key: ({ id }) => id }),
    list: stream({ cursor: (row) => row }),
    load: unary({ upload: true }),
    file: stream({ item: bytes }),
  };
  const handlers = {
    get: (input) => input,
    list: (_input, { cursor }) => (cursor === undefined ? ['a'] : []),
    load: (_input, { upload }) => text(upload),
    file: () => [Uint8Array.of(1)],
  };
  const { url, client, gateway, caller, host } = await openContractGateway(server, methods, handlers, {
    openapi: true,
  });
  const requests = fc.record({
    method: fc.constantFrom('GET', 'POST', 'POST'),
    path: mutated([
      'get',
      'get?input=%7B%22id%22:%22a%22%7D&wsid=7',
      'list?cursor=%22a%22&retry=safe',
      'list?timeout=90000&idleTimeout=90000',
      'load?input=1',
      'file',
      '7/get',
      '../openapi.json',
    ]),
    header: mutated([
      'Last-Event-ID: "\\u00e9"',
      'Accept: text/event-stream;q=0.5, */*',
      'Connection: a, close',
      'Expect: 100-continue',
      'X-A: \xe9',
    ]),
    body: mutated(['{"id":"a"}', '['.repeat(20_000) + ']'.repeat(20_000), '']),
  });
  const statuses = new Set();
  const property = fc.asyncProperty(requests, async ({ method, path, header, body }) => {
    const socket = connect({ port: Number(new URL(url).port), host: '127.0.0.1', allowHalfOpen: true });
    socket.end(
      `${method} /api/q/${path} HTTP/1.1\r\nHost: a\r\nContent-Length: ${body.length}\r\n${header}\r\n\r\n${body}`,
      'latin1',
    );
    const answer = await text(socket).catch(() => '');
    statuses.add(/^HTTP\/1.1 ([2-5]\d\d)/m.exec(answer)?.[1]);
    // A mutated timeout may run out, and a method without a cursor cannot be resumed.
    if (!/TIMEOUT|RESUME_FAILED/.test(answer)) expect(answer).not.toMatch(/^HTTP\/1.1 5/m);
  });
  await fc.assert(property, { seed: 19, numRuns: 500 });
  expect([...statuses]).toEqual(expect.arrayContaining(['200', '400', '404', '405']));
  expect(await client.get({ id: 'well' })).toEqual({ id: 'well' });
  await gateway.close({ graceMs: Infinity });
  expect([caller.errors, host.errors]).toEqual([[], []]);
}, 90_000);

test('a mutated answer, in any pieces, ends as a whole stream or in an error of ours', async () => {
  const contract = defineContract({
    queue: 'q',
    methods: { rows: stream({ sections: { row: z.number(), blob: bytes } }) },
  });
  const items =
    ':\n\nid: 1\ndata: {"section":"row","value":1}\n\ndata: {"section":"blob","value":{"$base64":"AP8="}}\n\n';
  const endings = [
    'event: end\ndata: {"end":true}\n\n',
    'event: error\ndata: {"error":{"code":"A","status":409,"message":"a"}}\n\n',
  ];
  const outcomes = new Set();
  const property = fc.asyncProperty(
    mutated(endings.map((ending) => items + ending)),
    fc.nat(200),
    async (answer, cut) => {
      const pieces = [answer.slice(0, cut), answer.slice(cut)].map((piece) => Buffer.from(piece, 'latin1'));
      const fetch = async () =>
        new Response(ReadableStream.from(pieces), { headers: { 'content-type': 'text/event-stream' } });
      const { error } = await read(createHttpClient(contract, { url: 'http://127.0.0.1/api', fetch }).rows());
      outcomes.add(error?.code);
      return error
        ? error instanceof BusError || error instanceof RpcError
        : /\nevent:\s*end\s*\n/.test(answer);
    },
  );
  await fc.assert(property, { seed: 19, numRuns: 1000 });
  expect([...outcomes]).toEqual(expect.arrayContaining([undefined, 'A', 'MALFORMED', 'PEER_LOST']));
});
