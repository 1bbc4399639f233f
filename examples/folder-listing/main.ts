// npm start [-- folder]: streams a folder's files through a contract, and kills the service halfway.
// Once built, it also runs with `bun` and with `deno run --allow-all --sloppy-imports`.
import { createHash } from 'node:crypto';
import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { createBus } from 'ibus-nats';
import { createClient } from 'ibus-nats/contract';
import { openNats } from '../nats.js';
import { files, serveFiles, type FileRow } from './files-service.js';
import { inThisProcess, startProcess } from './hosts.js';
import { bar, count, flash, print, printFiles, shorten, showProgress } from './screen.js';
import { walk } from './walk.js';

const named = process.argv[2];
// npm runs scripts in the package's folder, and keeps the user's own in INIT_CWD.
const root = named === undefined ? process.cwd() : resolve(process.env.INIT_CWD ?? '.', named);
try {
  if (!statSync(root).isDirectory()) throw new Error('it is a file');
} catch (error) {
  console.error(`${root} is not a folder: ${(error as Error).message.split(',')[0]}`);
  process.exit(1);
}

const nats = await openNats();
print(nats.description);
const options = { ...nats.options, queues: files.queues };
const [bus, doomed] = await Promise.all([
  createBus(options),
  nats.url ? startProcess(nats.url) : createBus(options).then(inThisProcess),
]);

// What the stream will be checked against.
const expected = { files: 0, hash: createHash('sha256') };
const unreadable: string[] = [];
for await (const path of walk(root, { onUnreadable: (folder) => unreadable.push(`./${folder}`) })) {
  expected.hash.update(`${path}\0`);
  if (++expected.files % 10_000 === 0) flash(`Counting: ${count(expected.files, 'file')}`);
}
const half = Math.ceil(expected.files / 2);

const serves = (name: string, partitions: number[]) =>
  `Service ${name} serves partitions ${partitions.join(' and ')}`;
const a = await serveFiles(bus, { root, instance: 'A', part: 1 });
const b = await doomed.serve({ root, instance: 'B', part: 2, hangAfter: half });
print(`${serves('A', a)}. ${serves('B', b)}.`);
const { response } = await bus.sendRequest2({ queueId: 'files', wsid: 1, resource: 'about' });
print(`A plain ibus call for workspace 1: ${response?.statusCode} ${response?.text()}`);

print(`One typed \`for await\` for workspace 2, over ${shorten(root, 35)}`);
const got = { files: 0, bytes: 0, hash: createHash('sha256'), last: [] as FileRow[] };
let [killedAt, pause] = [0, 0];
for await (const file of createClient(bus, files).list(undefined, { wsid: 2 })) {
  if (killedAt) pause ||= performance.now() - killedAt;
  got.hash.update(`${file.path}\0`);
  got.bytes += file.bytes ?? 0;
  got.last = [...got.last.slice(-1), file];
  await showProgress(++got.files, expected.files);
  if (got.files !== half) continue;

  print(`${bar(half, expected.files)} ${count(half, 'file')} from ${file.instance}`);
  killedAt = performance.now();
  const how = await doomed.kill();
  print(`  B is gone: ${how}. ${serves('C', await serveFiles(bus, { root, instance: 'C', part: 2 }))}.`);
  flash('  The loop knows nothing of that, and waits for its next file…');
}
if (killedAt) {
  const seconds = ((pause || performance.now() - killedAt) / 1000).toFixed(2);
  print(
    `${bar(got.files, expected.files)} ${count(got.files - half, 'file')} from C, after a pause of ${seconds} s`,
  );
}

if (unreadable[0])
  print(`${count(unreadable.length, 'folder')} could not be read, such as ${shorten(unreadable[0], 35)}`);
if (got.hash.digest('hex') !== expected.hash.digest('hex'))
  print(`These are not the ${count(expected.files, 'file')} counted at first. Has the folder changed?`);
else if (got.files === 0) print('There is no file to stream, so nobody was killed.');
else print('Every file came exactly once: none missing, none twice. The stream ended with');
printFiles(got.last);
print(`${count(got.files, 'file')}, ${count(got.bytes, 'byte')}`);

await Promise.all([doomed.kill(), bus.close()]);
await nats.stop();
