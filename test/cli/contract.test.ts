import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import {
  createClient,
  defineContract,
  serveContract,
  stream,
  typed,
  unary,
} from '../../src/contract/index.js';
import { failure, jsonLines, runIbus, tempFile } from '../support/cli.js';
import { openBus, openPair, sharedServer } from '../support/harness.js';

const server = sharedServer();
const request = (args) => runIbus(['request', 'q', '-s', server.url, '--partitions', '4', ...args]);

const ROWS = [
  { day: 'mon', id: 1 },
  { day: 'mon', id: 2 },
  { day: 'tue', id: 1 },
];
const shop = defineContract({
  queue: 'q',
  partitions: 4,
  methods: {
    where: unary({ key: (key) => key, ordered: true }),
    load: unary({ upload: true }),
    echo: stream({ item: typed(), cursor: (item) => item.id }),
    rows: stream({ item: typed(), cursor: (row) => [row.day, row.id] }),
    deaf: stream({ item: typed(), cursor: (row) => row.id }),
  },
});

async function openShop() {
  const bus = await openBus({ servers: server.url, queues: shop.queues });
  await serveContract(bus, shop, {
    handlers: {
      where: (_key, { wsid, partition }) => ({ wsid: String(wsid), partition }),
      load: async (input, ctx) => ({ input, upload: await text(ctx.upload) }),
      echo: (_input, { cursor, delivered }) => [{ id: 'next', cursor, delivered }],
      rows: (_input, { cursor: [day, id] }) =>
        ROWS.filter((row) => row.day > day || (row.day === day && row.id > id)),
      deaf: () => ROWS,
    },
  });
  return createClient(bus, shop);
}

const values = ({ stdout }) => jsonLines(stdout).map((line) => line.value);

test.each([
  ['tea', 'tea'],
  ['thé 茶', 'thé 茶'],
  ['7', 7],
  ['-7', -7],
  ['"7"', '7'],
  ['007', '007'],
  ['1.5', '1.5'],
  ['""', ''],
])('--key=%s goes where a client sends the key %j', async (flag, key) => {
  const client = await openShop();
  // With another input, the service could not make up for a wrong key.
  const { stdout } = await request(['where', `--key=${flag}`, '-d', '0']);
  expect(JSON.parse(stdout)).toEqual(await client.where(key));
});

test('an integer key keeps all its digits', async () => {
  await openShop();
  const { stdout } = await request(['where', '-k', '9007199254740993', '-d', '0']);
  expect(JSON.parse(stdout)).toEqual({ wsid: '9007199254740993', partition: 1 });
});

test.each(['a,1\r\nb,2', ''])('an input goes beside the upload %j', async (upload) => {
  await openShop();
  const { stdout } = await request(['load', '-d', '{"shop":"tea"}', '--upload', '-f', tempFile(upload)]);
  expect(JSON.parse(stdout)).toEqual({ input: { shop: 'tea' }, upload });
});

test.each([
  ['7', 7],
  ['-1.5', -1.5],
  ['"7"', '7'],
  ['007', '007'],
  ['2025-01-31', '2025-01-31'],
  ['12e4', '12e4'],
  ['null', 'null'],
])('--cursor=%s reaches the handler as %j', async (flag, cursor) => {
  await openShop();
  const result = await request(['echo', `--cursor=${flag}`, '-q', 'delivered=3']);
  expect(values(result)).toEqual([{ id: 'next', cursor, delivered: 3 }]);
});

test('a stream goes on after a tuple', async () => {
  await openShop();
  expect(values(await request(['rows', '--cursor', '["mon", 1]']))).toEqual(ROWS.slice(1));
  expect(await request(['rows', '--cursor', '["tue", 1]'])).toMatchObject({ code: 0, stdout: '' });
  expect(await request(['rows', '--cursor', 'mon'])).toMatchObject(failure(1, /tuple of 2 parts/));
});

test('a handler that ignores the cursor gives no rows', async () => {
  await openShop();
  const result = await request(['deaf', '--cursor', '1']);
  expect(result).toMatchObject(failure(1, /cursor/));
  expect(result.stdout).not.toContain('mon');
});

test.each([
  ['a stream', (sender) => sender.stream((out) => out.sendArraySection('rows', [], ROWS))],
  ['a response', (sender) => sender.sendJson(ROWS)],
])('%s from a service that knows no cursors is not printed', async (_name, answer) => {
  await openPair(server, (_ctx, sender) => answer(sender));
  const result = await request(['rows', '--cursor', '1']);
  expect(result).toMatchObject(failure(1, /did not confirm the cursor/));
  expect(result.stdout).not.toContain('mon');
});

test.each([
  [['--key', 'a', '--wsid', '1'], /--key or --wsid, not both/],
  [['--key', '9223372036854775808'], /64 signed bits.*double quotes/],
  [['--key', '"tea'], /--key must be JSON/],
  [['--key='], /--key needs a value/],
  [['--key', 'th\ufffd'], /--key takes UTF-8/],
  [['--cursor='], /--cursor needs a value/],
  [['--cursor', '[mon,1]'], /--cursor must be JSON/],
  [['--cursor', '[]'], /tuple of 1 to 16/],
  [['--cursor', '[[1]]'], /tuple of 1 to 16/],
  [['--cursor', '9007199254740993'], /lose digits/],
  [['--cursor', '1', '-q', 'cursor=2'], /--cursor or --query cursor=, not both/],
])('%j is refused', async (flags, cause) => {
  expect(await request(['rows', ...flags])).toMatchObject(failure(2, cause));
});
