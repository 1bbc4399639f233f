import { expect, test } from 'vitest';
import { failure, HOSTILE, jsonLines, runIbus, UNSAFE } from '../support/cli.js';
import { openClient, openPair, sharedServer } from '../support/harness.js';
import { arrived, hanging } from '../support/services.js';
import { drain, event, range } from '../support/streams.js';

const server = sharedServer();
const ibus = (line) => runIbus(line.split(' '), { env: { NATS_URL: server.url } });
const cells = ({ stdout }) =>
  stdout
    .trimEnd()
    .split('\n')
    .map((line) => line.split(/ {2,}/));
const CONTROLLED = { serve: { remoteControl: true } };
const SECONDS = expect.stringMatching(/^\d+\.\ds$/);

test('exchanges and partitions show what every instance is doing, and cancel ends one exchange', async () => {
  const { handler, left } = hanging();
  const pair = await openPair(server, handler, { queues: { q: 2 }, ...CONTROLLED });
  const { service, call, host } = pair;
  await host.addService({ name: 'calc', version: '1.0.0' });
  const { sections } = await call({ resource: 'stream', wsid: 3 }, { timeout: Infinity });
  for (const resource of ['slow', HOSTILE])
    call({ method: 'PUT', resource, wsid: 1 }, 100_000).catch(() => {});
  await pair.caller.requestJson(`$SRV.PING.q`);

  const [exchanges, partitions] = await Promise.all([
    ibus('exchanges --wait 2s'),
    ibus('partitions q --wait 2s'),
  ]);
  expect([exchanges.code, exchanges.stderr]).toEqual([0, '']);
  expect(exchanges.stdout).not.toMatch(UNSAFE);
  expect(cells(exchanges)).toEqual([
    ['NAME', 'ID', 'EXCHANGE', 'PARTITION', 'WSID', 'STATE', 'AGE', 'LEFT', 'METHOD', 'RESOURCE'],
    ['q', service.id, '1', '1', '3', 'answering', SECONDS, '-', 'GET', 'stream'],
    ['q', service.id, '2', '1', '1', 'running', SECONDS, SECONDS, 'PUT', 'slow'],
    ['q', service.id, '3', '1', '1', 'waiting', SECONDS, SECONDS, 'PUT', expect.stringContaining('evil')],
  ]);
  expect(cells(partitions)).toEqual([
    ['NAME', 'ID', 'QUEUE', 'PARTITION', 'RUNNING', 'BACKLOG', 'STATE', 'EPOCH'],
    ['q', service.id, 'q', '0', '0', '0', 'serving', '-'],
    ['q', service.id, 'q', '1', '1', '1', 'serving', '-'],
  ]);

  expect(await ibus(`cancel q ${service.id} 1`)).toMatchObject({ code: 0, stdout: 'cancelled exchange 1\n' });
  expect(await left).toMatchObject({ code: 'CANCELLED' });
  expect((await drain(sections)).error).toMatchObject({ code: 'CANCELLED' });
  expect(await ibus(`cancel q ${service.id} 1`)).toMatchObject(failure(1, /no exchange 1 is in flight/));
});

test('a list of several pages is read to its end', async () => {
  const { service } = await openPair(server, hanging().handler, { queues: { q: 600 } });
  const rows = jsonLines((await ibus(`partitions q ${service.id} --json`)).stdout);
  expect(rows.map(({ partition }) => partition)).toEqual(range(600));
  expect(rows[0]).toMatchObject({ name: 'q', instance: service.id, queue: 'q', draining: false, backlog: 0 });
});

test('drain lets a request finish, and the instance can be watched meanwhile', async () => {
  const go = event();
  const pair = await openPair(server, async (_ctx, sender) => sender.sendJson(await go), CONTROLLED);
  const { service, call } = pair;
  const answer = call({}, 100_000);
  await arrived(pair);
  expect(await ibus(`drain q ${service.id} --grace none`)).toMatchObject({
    code: 0,
    stdout: 'draining; exchanges in flight: 1\n',
  });
  expect(cells(await ibus(`partitions q ${service.id}`))[1].slice(4)).toEqual(['1', '0', 'draining', '-']);
  go.resolve('done');
  expect((await answer).response.json()).toBe('done');
  await service.stopped;
});

test('drain with --grace 0s cuts requests off', async () => {
  const { handler, started } = hanging();
  const { service, call } = await openPair(server, handler, CONTROLLED);
  const answer = call({}, 8000);
  await started;
  const { stdout } = await ibus(`drain q ${service.id} --grace 0s --json`);
  expect(jsonLines(stdout)).toMatchObject([{ type: 'ibus.v1.drain_response' }]);
  expect((await answer).response.statusCode).toBe(503);
});

test('an instance without remote control, or none at all, is explained', async () => {
  expect(await ibus('exchanges')).toMatchObject(failure(5, /no service answered/));
  const { service } = await openPair(server, hanging().handler);
  for (const line of [`drain q ${service.id}`, `cancel q ${service.id} 1`])
    expect(await ibus(line)).toMatchObject(failure(5, /without remoteControl: true/));
  expect(await ibus('exchanges q gone')).toMatchObject({
    ...failure(5, /q gone is not running/),
    stdout: '',
  });
  expect(await ibus('cancel q a first')).toMatchObject(failure(2, /the exchange must be an integer/));
  expect(await ibus('drain q *')).toMatchObject(failure(2, /service name or id/));
});

test('an instance that is silent or answers nonsense does not hide the others', async () => {
  const { service } = await openPair(server, hanging().handler);
  const nc = await openClient(server);
  const answer = (subject, ...replies) =>
    nc.subscribe(subject, {
      callback: (_error, message) =>
        replies.forEach((each) => message.respond(JSON.stringify({ type: '', ...each }))),
    });
  const metadata = { 'ibus.queue': 'q', 'ibus.partitions': '4' };
  answer('$SRV.PING', { name: 'odd', id: '1', metadata }, { name: 'mute', id: '1', metadata });
  answer('$IBUS.odd.1.*', { total: 1e15, partitions: [null, { partition: { toString: 1 } }] });
  answer('$IBUS.mute.1.*');
  await nc.flush();
  const result = await ibus('partitions --wait 2s -t 2s');
  expect(result).toMatchObject(failure(6, /\$IBUS.mute.1.PARTITIONS/));
  expect(cells(result).filter(([, id]) => id === service.id)).toHaveLength(4);
});
