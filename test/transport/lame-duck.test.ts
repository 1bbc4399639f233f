import { setTimeout as delay } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { startCluster } from '../../dev/nats-cluster.js';
import { internalsOf } from '../../src/bus/internals.js';
import { connectToServers } from '../../src/transport/connect.js';
import { FAST_RECONNECT } from '../support/faults.js';
import { openBus, openClient, openClientV3, openPair, ownServer } from '../support/harness.js';
import { drain, event, outcome, range, reaches, streaming } from '../support/streams.js';

const notice = (grace) => `lame_duck_grace_period: "${grace}", lame_duck_duration: "30s"`;

async function openCluster(config) {
  const { nodes, stop } = await startCluster({ config });
  onTestFinished(stop);
  return nodes;
}

/** A connection such as `createBus` makes, whose statuses the test can see. */
async function openOwn(servers, options) {
  const connection = await connectToServers(servers, options);
  onTestFinished(() => connection.close());
  return connection;
}

async function moved(connection) {
  for await (const { type } of connection.status()) if (type === 'moved') return;
}

/** A subscription takes a moment to be known on the other nodes. */
function hasRoute(bus, subject = '$SRV.PING') {
  return expect.poll(() => bus.requestJson(subject), { timeout: 20_000 }).toBeDefined();
}

/** Numbers at a leisurely rate, for as long as `going()`. */
async function* numbers(going) {
  for (let index = 0; going(); index++) yield delay(5, index);
}

test('a rolling restart fails no call and no stream on any wire, and runs nothing twice', async () => {
  const nodes = await openCluster(notice('3s'));
  const common = { queues: { q: 1, old: 1 }, wire: { old: 'leading' } };
  // Each knows one node, and learns of the others from it.
  const [host, caller, plainCaller] = await Promise.all(
    [0, 1, 0].map((node, index) =>
      openBus({ ...common, servers: nodes[node].server.url, extended: index < 2 }),
    ),
  );
  const states = [];
  for (const bus of [host, caller, plainCaller]) bus.status.subscribe((state) => states.push(state));

  let restarting = true;
  const [handled, heard, streamed] = [[], [], {}];
  const handler = async (ctx, sender, { resource }) => {
    if (resource.startsWith('stream')) {
      streamed[resource] = 0;
      return streaming(() => numbers(() => restarting && ++streamed[resource]))(ctx, sender);
    }
    handled.push(Number(resource));
    sender.sendJson(await delay(Number(resource) % 20, Number(resource)));
  };
  for (const queue of ['q', 'old']) await host.serve({ queue, handler, concurrency: Infinity });
  const service = await host.addService({ name: 'all', version: '1.0.0', queueGroup: false });
  await service.addEndpoint('hear', (message) => {
    heard.push(message.json().number);
    message.respond('{"type":"heard"}');
  });
  await service.addEndpoint('ready', (message) => message.respond('{"type":"ready"}'));
  await Promise.all([hasRoute(caller, 'ready'), hasRoute(plainCaller, 'ready')]);

  const streams = [
    [caller, 'q'],
    [plainCaller, 'q'],
    [plainCaller, 'old'],
  ].map(([bus, queueId], index) =>
    outcome(bus.sendRequest2({ queueId, resource: `stream${index}` }, Infinity)),
  );
  let [calls, notes] = [0, 0];
  const failures = [];
  const repeat = async (call) => {
    while (restarting) await call().catch((error) => failures.push(error));
  };
  const loops = [caller, caller, plainCaller, plainCaller].map((bus) =>
    repeat(async () => {
      const number = calls++;
      const { response } = await bus.sendRequest2({ queueId: 'q', resource: String(number) });
      expect(response.json()).toBe(number);
    }),
  );
  loops.push(repeat(() => caller.requestJson('hear', { number: notes++ }).then(() => delay(5))));

  for (const node of nodes) {
    await node.server.lameDuck();
    await node.restart();
  }
  restarting = false;
  await Promise.all(loops);

  expect(failures).toEqual([]);
  expect(await Promise.all(streams)).toEqual(
    range(3).map((index) => ({ values: range(streamed[`stream${index}`]) })),
  );
  expect(handled.sort((a, b) => a - b)).toEqual(range(calls));
  expect(heard).toEqual(range(notes));
  expect(states).toEqual(Array(3).fill('connected'));
  expect([host, caller, plainCaller].flatMap(({ errors }) => errors)).toEqual([]);
}, 120_000);

test('a caller with a new inbox for each request gets every answer of a service that moves', async () => {
  const nodes = await openCluster(notice('3s'));
  const host = await openBus({ servers: nodes[0].server.url });
  const service = await host.addService({ name: 'all', version: '1.0.0', queueGroup: false });
  await service.addEndpoint('hear', (message) => message.respond('{"type":"heard"}'));
  // Wherever the service moves, one of them is on the third node.
  const callers = await Promise.all([1, 2].map((node) => openBus({ servers: nodes[node].server.url })));
  await Promise.all(callers.map((caller) => hasRoute(caller, 'hear')));

  let retiring = true;
  const calls = Promise.all(
    range(16).map(async (index) => {
      while (retiring) await callers[index % 2].requestJson('hear');
    }),
  );
  const retired = nodes[0].server.lameDuck().then(() => (retiring = false));
  await expect(Promise.all([calls, retired])).resolves.toBeDefined();
}, 60_000);

test('with allow_responses, a request from before the move is answered through the old node', async () => {
  const nodes = await openCluster(`${notice('20s')}
    no_auth_user: anyone
    authorization { users: [
      { user: anyone, password: none }
      { user: host, password: none, permissions: { subscribe: ">", allow_responses: { max: -1, expires: "1h" } } }
    ] }`);
  const [asked, answer] = [event(), event()];
  const own = await openOwn(nodes[0].server.url, { user: 'host', pass: 'none' });
  const { call, host, caller } = await openPair(
    [await openClient(nodes[1].server), own],
    streaming(async function* () {
      yield 1;
      asked.resolve();
      await answer;
      yield* [2, 3];
    }),
    { extended: false },
  );
  await hasRoute(caller);
  const result = outcome(call({}, Infinity));
  await asked;
  void nodes[0].server.lameDuck();
  await moved(own);
  answer.resolve();
  expect(await result).toEqual({ values: [1, 2, 3] });
  expect(host.errors).toEqual([]);
});

test('a plain stream of equal rows, whose repeats cannot be told apart, is whole or says that it may not be', async () => {
  const [first, second] = await openCluster(notice('20s'));
  const own = await openOwn(first.server.url);
  let [going, sent] = [true, 0];
  async function* equalRows() {
    for (; going; sent++) yield delay(2, 'same');
  }
  const { call, caller } = await openPair([own, await openClient(second.server)], streaming(equalRows), {
    extended: false,
  });
  await hasRoute(caller);
  const reading = drain((await call({}, Infinity)).sections);
  void first.server.lameDuck();
  await moved(own);
  going = false;
  const { values, error } = await reading;
  expect(error ? error.code : values.length - sent).toBeOneOf(['DATA_LOSS', 0]);
});

test('borrowed connections stay until they are dropped, and their stream is repaired', async () => {
  const [{ server }] = await openCluster(notice('1s'));
  let [going, sent] = [true, 0];
  const { call, caller, host } = await openPair(
    [await openClient(server, FAST_RECONNECT), await openClientV3(server, FAST_RECONNECT)],
    streaming(() => numbers(() => going && ++sent)),
  );
  const reading = drain((await call({}, Infinity)).sections);
  await Promise.all([reaches(caller, 'disconnected'), reaches(host, 'disconnected'), server.lameDuck()]);
  going = false;
  const result = await reading;
  expect(result).toEqual({ values: range(sent) });
});

test('a node that dies in the middle of the move counts as a lost connection', async () => {
  const nodes = await openCluster(notice('20s'));
  const [first, second] = nodes;
  const own = await openOwn([first.proxy.url, second.server.url], { noRandomize: true });
  const { call, caller } = await openPair([own, await openClient(second.server)], (_ctx, sender) =>
    sender.sendJson('ok'),
  );
  const dropped = reaches(caller, 'disconnected');
  first.proxy.throttle({ toServer: 1 });
  void first.server.lameDuck();
  await expect.poll(() => own.info.port, { timeout: 20_000 }).toBe(second.server.port);
  first.proxy.cut();
  await dropped;
  expect((await call()).response.json()).toBe('ok');
});

test('with no other node, the bus serves on until it is dropped, and then redials', async () => {
  const server = await ownServer({ config: notice('1s') });
  const { call, caller, host } = await openPair(server, (_ctx, sender) => sender.sendJson('ok'), {
    connectionOptions: FAST_RECONNECT,
  });
  const dropped = Promise.all([reaches(caller, 'disconnected'), reaches(host, 'disconnected')]);
  await server.lameDuck();
  await dropped;
  await ownServer({ port: server.port });
  await reaches(host, 'connected');
  await internalsOf(host).context.transport.flush();
  expect((await call()).response.json()).toBe('ok');
});
