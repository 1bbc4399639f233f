// npm start [-- folder]: two service instances split a queue, and a caller lists a folder through them.
import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { createBus, type Bus, type BusOptions } from 'ibus-nats';
import { createMemoryConnection } from 'ibus-nats/testing';
import { startNatsServer } from '../../dev/nats-server.js';
import { filesHandler, type FileRow, type Totals } from './files-service.js';

const named = process.argv[2];
// npm runs scripts in the package's folder, and keeps the user's own in INIT_CWD.
const root = named === undefined ? process.cwd() : resolve(process.env.INIT_CWD ?? '.', named);
if (!statSync(root, { throwIfNoEntry: false })?.isDirectory()) {
  console.error(`${root} is not a folder`);
  process.exit(1);
}
process.stdout.on('error', () => process.exit());

/** File names may hold characters that would steer a terminal. */
const print = (line: string): void => console.log(line.replace(/\p{Cc}/gu, '?'));

const server = await startNatsServer().catch((error: Error) => {
  print(`No nats-server could be had (${error.message.split('\n')[0]}); using the in-memory connection.`);
});
if (server) print(`nats-server ${server.version} is listening on ${server.url}`);
const options: BusOptions = {
  queues: { files: 4 },
  ...(server ? { servers: server.url } : { connection: createMemoryConnection() }),
};

const buses: Bus[] = [];
for (const [index, name] of ['A', 'B'].entries()) {
  const bus = await createBus(options);
  const handler = filesHandler(root, name);
  const service = await bus.serve({ queue: 'files', parts: 2, currentPart: index + 1, handler });
  print(`Service ${name} serves partitions ${service.partitions.join(' and ')}`);
  buses.push(bus);
}
const caller = await createBus(options);

const { response } = await caller.sendRequest2({ queueId: 'files', wsid: 1, resource: 'about' });
console.log();
print(`A single response for workspace 1: ${response?.statusCode} ${response?.text()}`);

const { sections } = await caller.sendRequest2(
  { queueId: 'files', wsid: 2, resource: 'list' },
  { timeout: Infinity, idleTimeout: 30_000 },
);
console.log('\nA stream for workspace 2:');
for await (const section of sections ?? []) {
  const folder = `${['.', ...section.path].join('/')}/`;
  if (section.kind !== 'object') {
    print(`  ${folder}`);
    for await (const element of section.elements) {
      const { name, bytes } = element.json<FileRow>();
      print(`  ${bytes.toLocaleString('en').padStart(13)}  ${name}`);
    }
  } else if (section.type === 'totals') {
    const { files, bytes } = section.value.json<Totals>();
    print(`${files.toLocaleString('en')} files, ${bytes.toLocaleString('en')} bytes`);
  } else {
    print(`  ${folder} could not be read to its end: ${section.value.json<string>()}`);
  }
}

await Promise.all([caller, ...buses].map((bus) => bus.close()));
await server?.stop();
