// npm run bench:balance [-- --partitions 1000 --instances 10 --write]
// How soon balanced instances settle, and what they ask of JetStream once they have.
import { setTimeout as delay } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { connect } from 'nats';
import { startNatsServer } from '../../dev/nats-server.js';
import { figure, machine, publish, table } from '../support/report.js';
import { settled, startInstance } from './balance-fleet.js';

const { values: flags } = parseArgs({
  options: {
    partitions: { type: 'string', default: '1000' },
    instances: { type: 'string', default: '10' },
    write: { type: 'boolean' },
  },
});
const [partitions, count] = [Number(flags.partitions), Number(flags.instances)];
if (!Number.isInteger(partitions) || partitions < 1 || !Number.isInteger(count) || count < 2)
  throw new Error('--partitions takes an integer from 1, and --instances one from 2');

const WATCH_SECONDS = 10;

const server = await startNatsServer({ config: 'jetstream { store_dir: store }' });
const start = () => startInstance({ servers: server.url, partitions, balance: {} });
const [spare, instances] = await Promise.all([start(), Promise.all(Array.from({ length: count }, start))]);

async function secondsToSettle(change: () => Promise<unknown>): Promise<string> {
  const began = performance.now();
  await change();
  await settled(instances, partitions);
  return `${figure((performance.now() - began) / 1000)} s`;
}

async function requestRates(): Promise<string[]> {
  const watcher = await connect({ servers: server.url });
  const subscriptions = ['$KV.>', '$JS.API.>'].map((subject) =>
    watcher.subscribe(subject, { callback() {} }),
  );
  await delay(WATCH_SECONDS * 1000);
  const rates = subscriptions.map((subscription) => figure(subscription.getReceived() / WATCH_SECONDS));
  await watcher.close();
  return rates;
}

const cold = await secondsToSettle(() => Promise.all(instances.map((instance) => instance.call('serve'))));
const rates = await requestRates();
instances.push(spare);
const join = await secondsToSettle(() => spare.call('serve'));
const leaver = instances.shift()!;
const leave = await secondsToSettle(() => leaver.call('close'));
const kill = await secondsToSettle(() => instances.shift()!.kill());
await Promise.all([leaver, ...instances].map((instance) => instance.kill()));
await server.stop();

const head = ['All start', 'One joins', 'One leaves', '`kill -9`', 'Renewals/s', 'Reads/s'];
const setting = `${partitions.toLocaleString('en')} partitions on ${count} instances, with a lease of 5 s`;
const report = [
  `${machine(server.version)}; ${setting}.`,
  table(head, [[cold, join, leave, kill, ...rates]]),
];
await publish('balance', report.join('\n\n'), flags.write);
