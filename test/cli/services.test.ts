import { hostname } from 'node:os';
import { expect, test } from 'vitest';
import { formatRanges } from '../../src/balance/ranges.js';
import { coverageOf } from '../../src/cli/coverage.js';
import { sharesOf } from '../../src/cli/shares.js';
import { defineContract, serveContract, stream, unary } from '../../src/contract/index.js';
import { StatusError } from '../../src/index.js';
import { createFleet, JETSTREAM } from '../support/balance.js';
import { failure, HOSTILE, jsonLines, runIbus, UNSAFE } from '../support/cli.js';
import { openBus, openClient, openPair, ownServer, sharedServer } from '../support/harness.js';

const server = sharedServer();
const ibus = (line, where = server) =>
  runIbus([...line.split(' '), '--wait', '1.5s'], { env: { NATS_URL: where.url } });
const cells = (text) =>
  text
    .trimEnd()
    .split('\n')
    .map((line) => line.split(/ {2,}/));

function handler(_ctx, sender, { resource }) {
  if (resource) throw new StatusError(404, resource);
  return sender.sendJson('ok');
}

test('services lists every instance, and names the partitions that nobody serves', async () => {
  const bus = await openBus({ servers: server.url, queues: { orders: 10, users: 1 } });
  const part = (currentPart, name) => bus.serve({ queue: 'orders', parts: 5, currentPart, name, handler });
  const [a, b] = [await part(2, 'a'), await part(4, 'b')];
  const users = await bus.serve({ queue: 'users', version: '1.2.3', description: 'who is who', handler });
  const nc = await openClient(server);
  const foreign = await nc.services.add({ name: 'calc', version: '2.0.0' });
  await nc.flush();

  const [all, named] = await Promise.all([ibus('services --queue mail=2'), ibus('services a --json')]);
  expect(all.code).toBe(0);
  expect(cells(all.stdout)).toEqual([
    ['NAME', 'ID', 'VERSION', 'ENDPOINTS', 'QUEUE', 'PARTITIONS', 'WIRE', 'DESCRIPTION'],
    ['a', a.id, '0.0.0', '2', 'orders', '2-3 of 10', 'trailing'],
    ['b', b.id, '0.0.0', '2', 'orders', '6-7 of 10', 'trailing'],
    ['calc', foreign.info().id, '2.0.0', '0', '-', '-', '-'],
    ['users', users.id, '1.2.3', '1', 'users', '0 of 1', 'trailing', 'who is who'],
    [''],
    ['queue mail: nobody serves partitions 0-1'],
    ['queue orders: nobody serves partitions 0-1, 4-5, 8-9'],
    ['queue users: every partition is served'],
  ]);
  expect(jsonLines(named.stdout)).toEqual([
    {
      instances: [a.info()],
      queues: [
        {
          queue: 'orders',
          counts: [10],
          wires: ['trailing'],
          unserved: [
            [0, 1],
            [4, 5],
            [8, 9],
          ],
        },
      ],
    },
  ]);
});

test('coverage copes with overlaps and with ranges past the end', () => {
  const unserved = (...ranges) =>
    coverageOf(
      ranges.map((served) => ({ queue: 'q', count: 10, wire: 'trailing', served })),
      new Map(),
    )[0].unserved;
  expect(unserved([3, 4], [0, 8], [1, 2])).toEqual([[9, 9]]);
  expect(unserved([0, 4], [5, 20])).toEqual([]);
  expect(unserved([12, 15], undefined)).toEqual([[0, 9]]);
});

test('services points out instances that disagree, and lists one whose INFO is too large', async () => {
  const small = await ownServer({ config: 'max_payload: 2048' });
  await openPair(small, handler);
  const { service } = await openPair(small, handler, { queues: { q: 100 }, wire: 'leading' });
  const { stdout, stderr } = await ibus('services', small);
  expect(cells(stdout)).toContainEqual(['q', service.id, '0.0.0', '-', 'q', '0-99 of 100', 'leading']);
  expect(stdout).toContain(
    'queue q: the partition counts disagree: 4, 100\nqueue q: the wires disagree: leading, trailing',
  );
  expect(stderr).toMatch(/skipped a reply to \$SRV.INFO: .*max_payload/);
});

test('stats sums each instance, or gives its endpoints, or the reply as JSON', async () => {
  const { service, call } = await openPair(server, handler, {
    queues: { q: 2 },
    serve: { apiPrefix: 'ops' },
  });
  for (const request of [{}, {}, { wsid: 1, resource: 'no such order' }]) await call(request);
  const stats = (flags) => ibus(`stats q ${service.id} --api-prefix ops${flags}`);
  const time = expect.stringMatching(/^[\d.]+[µm]?s$/);
  expect(cells((await stats('')).stdout)).toEqual([
    ['NAME', 'ID', 'STARTED', 'REQUESTS', 'ERRORS', 'AVERAGE', 'LAST ERROR'],
    ['q', service.id, expect.stringMatching(/T[\d:]+Z$/), '3', '1', time, 'no such order'],
  ]);
  expect(cells((await stats(' --endpoints')).stdout).slice(1)).toEqual([
    ['q', service.id, 'q0', '2', '0', time],
    ['q', service.id, 'q1', '1', '1', time, 'no such order'],
  ]);
  expect(jsonLines((await stats(' --json')).stdout)).toEqual([await service.stats()]);
});

test('with nobody there, both exit with 5', async () => {
  expect(await ibus('stats orders')).toMatchObject(failure(5, /no service orders answered/));
  expect(await ibus('services --queue q=1')).toMatchObject({
    ...failure(5, /no service answered/),
    stdout: 'queue q: nobody serves partition 0\n',
  });
});

test('services points out partitions that overlap, but not those that a group shares', async () => {
  const bus = await openBus({ servers: server.url, queues: { mixed: 12, shared: 4 } });
  const part = (queue, currentPart, parts) => bus.serve({ queue, parts, currentPart, handler });
  await Promise.all([part('mixed', 1, 2), part('mixed', 2, 3), part('mixed', 3, 3)]);
  await Promise.all([1, 1, 2, 2].map((currentPart) => part('shared', currentPart, 2)));
  const [text, json] = await Promise.all([ibus('services'), ibus('services --json')]);
  expect(text.stdout.match(/^queue .*/gm)).toEqual([
    'queue mixed: every partition is served',
    'queue mixed: instances overlap on partitions 4-5',
    'queue shared: every partition is served',
  ]);
  expect(jsonLines(json.stdout)[0].queues.map(({ overlapping }) => overlapping)).toEqual([
    [[4, 5]],
    undefined,
  ]);
});

test('services shows who holds what of a balanced queue, and where', async () => {
  const jetStream = await ownServer(JETSTREAM);
  const fleet = createFleet(jetStream);
  const instances = [await fleet.join(), await fleet.join()];
  await fleet.settled(...instances);
  const [headings, ...rows] = cells((await ibus('services', jetStream)).stdout);
  expect(headings.slice(0, 3)).toEqual(['NAME', 'ID', 'HOST']);
  expect(rows.slice(2)).toEqual([[''], ['queue q: every partition is served']]);
  for (const { service } of instances) {
    const held = `${formatRanges(service.partitions)} of 6`;
    expect(rows).toContainEqual(['q', service.id, hostname(), '0.0.0', '3', 'q', held, 'trailing']);
  }
});

test('balanced instances never count as a group, and a refused partition counts as unserved', () => {
  const report = (id, more) => ({
    ...{ name: 'q', id, ...more },
    metadata: { 'ibus.queue': 'q', 'ibus.partitions': '4', 'ibus.served': '0,2-3', 'ibus.balance': 'leases' },
  });
  const coverage = (...reports) => coverageOf(reports.flatMap(sharesOf), new Map())[0];
  expect(coverage(report('a'), report('b')).overlapping).toEqual([
    [0, 0],
    [2, 3],
  ]);
  const endpoints = ['0', '1', '2'].map((number) => ({ metadata: { 'ibus.partition': number } }));
  expect(coverage(report('a', { endpoints })).unserved).toEqual([
    [1, 1],
    [3, 3],
  ]);
});

test('services shows the methods of a contract', async () => {
  const contract = defineContract({ queue: 'orders', methods: { get: unary({}), list: stream({}) } });
  const bus = await openBus({ servers: server.url, queues: contract.queues });
  await serveContract(bus, contract, { handlers: { get: () => 1, list: () => [1] } });
  const [text, json] = await Promise.all([ibus('services'), ibus('services --json')]);
  expect(text.stdout).toContain('queue orders: methods get (unary), list (stream)\n');
  expect(jsonLines(json.stdout)[0].queues[0].methods).toEqual({ get: 'unary', list: 'stream' });
  expect(await ibus('request orders get')).toMatchObject({ code: 0, stdout: '1' });
});

test('--queue takes a list', async () => {
  const { stdout } = await runIbus(['services', '--queue', 'a=1, b=2', '--queue', 'c=1,', '-s', server.url]);
  expect(stdout.match(/^queue .*(?=:)/gm)).toEqual(['queue a', 'queue b', 'queue c']);
});

test('a server that goes away during discovery is not taken for a lack of services', async () => {
  const doomed = await ownServer();
  const nc = await openClient(doomed);
  nc.subscribe('$SRV.STATS', { callback: () => void doomed.stop() });
  await nc.flush();
  const { code, stderr } = await ibus('stats', doomed);
  expect([code, stderr]).toEqual([3, expect.stringMatching(/lost NATS.*\n.*dropped during discovery/)]);
});

test('hostile and broken replies neither steer the terminal nor hide the others', async () => {
  const { service } = await openPair(server, handler);
  const text = `${HOSTILE}\nforged`;
  const metadata = { 'ibus.queue': text, 'ibus.partitions': '2147483647', 'ibus.served': '5-1' };
  const replies = [
    {
      type: '',
      name: text,
      id: text,
      version: text,
      description: text,
      started: text,
      metadata,
      endpoints: [null, { name: text, last_error: text, num_requests: text }],
    },
    { type: '', name: 'odd', id: '1', version: { toString: 1 }, metadata: 7, endpoints: 'none' },
    { error: { description: text } },
    { type: '' },
    null,
  ];
  const nc = await openClient(server);
  nc.subscribe('$SRV.*', {
    callback: (_error, message) => replies.forEach((each) => message.respond(JSON.stringify(each))),
  });
  await nc.flush();
  for (const { code, stdout, stderr } of await Promise.all(
    ['services', 'services --json', 'stats', 'stats -e'].map((line) => ibus(line)),
  )) {
    expect([code, stdout.includes(service.id), stdout.includes('evil')]).toEqual([0, true, true]);
    expect(stdout + stderr).not.toMatch(UNSAFE);
    expect(stdout + stderr).not.toContain('\nforged');
  }
});
