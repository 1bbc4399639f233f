import { createHash } from 'node:crypto';
import { truncateSync } from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { callIbus, failure, HAS_TERMINAL, runIbus, startIbusOnTerminal, tempFile } from '../support/cli.js';
import { openPair, sharedServer } from '../support/harness.js';
import { event, range } from '../support/streams.js';

const server = sharedServer();
const command = (args) => ['request', 'q', '-s', server.url, '--partitions', '4', ...args];
const request = (args, options?) => runIbus(command(args), options);

const MIB = 1 << 20;
const digest = (chunks) =>
  chunks.reduce((hash, chunk) => hash.update(chunk), createHash('md5')).digest('hex');

/** Takes no room on the disk. */
function zeros(size) {
  const path = tempFile('');
  truncateSync(path, size);
  return path;
}

/** Answers with where the bytes were, and their digest. */
async function digesting(_ctx, sender, { body, upload }) {
  const hash = createHash('md5');
  for await (const chunk of upload ?? [body]) hash.update(chunk);
  await sender.sendResponse({ statusCode: 200, data: `${upload ? 'upload' : 'body'} ${hash.digest('hex')}` });
}

test.each([
  [3, [], 'body'],
  [65, [], 'upload'],
  [1, ['--upload'], 'upload'],
  [0, ['--upload'], 'upload'],
])('%i MiB from a pipe, with %j, arrive as the %s', async (size, flags, where) => {
  await openPair(server, digesting);
  const chunks = range(size).map((fill) => Buffer.alloc(MIB, fill));
  expect(await request(['-f', '-', ...flags], { input: Readable.from(chunks) })).toMatchObject({
    code: 0,
    stdout: `${where} ${digest(chunks)}`,
    stderr: '',
  });
});

test('a file of 64 MiB is still a body', async () => {
  await openPair(server, (_ctx, sender, { body }) => sender.sendJson(body.length));
  expect(await request(['-f', zeros(64 * MIB)])).toMatchObject({ code: 0, stdout: String(64 * MIB) });
});

test('an endless source is read no further than the handler reads', async () => {
  let produced = 0;
  function* endless() {
    for (const chunk = Buffer.alloc(1 << 16); ; produced += chunk.length) yield chunk;
  }
  await openPair(server, async (_ctx, sender, { upload }) => {
    let size = 0;
    for await (const chunk of upload) if ((size += chunk.length) > 4 * MIB) break;
    await sender.sendJson('enough');
  });
  const result = await request(['--upload', '-f', '-'], { input: Readable.from(endless()) });
  expect(result).toMatchObject({ ...failure(0, /did not read the upload to its end/), stdout: '"enough"' });
  expect(produced).toBeLessThan(10 * MIB);
});

describe('a handler that answers first', () => {
  async function start() {
    const [outcome, input] = [event(), new PassThrough()];
    await openPair(server, async (_ctx, sender, { upload }) => {
      await sender.sendJson('accepted');
      outcome.resolve(
        Readable.from(upload)
          .toArray()
          .then(
            (chunks) => Buffer.concat(chunks).toString(),
            (error) => error,
          ),
      );
      await outcome;
    });
    input.write('first ');
    const ibus = callIbus(command(['--upload', '-f', '-']), { input });
    await ibus.printed(/accepted/);
    return { ...ibus, input, outcome };
  }

  test('still gets all of the upload', async () => {
    const { input, outcome, exited } = await start();
    input.end('second');
    expect([await outcome, await exited]).toMatchObject(['first second', { code: 0, stderr: '' }]);
  });

  test('and the command both learn that the source has failed', async () => {
    const { input, outcome, exited } = await start();
    input.destroy(new Error('the disk is gone'));
    expect(await exited).toMatchObject(failure(2, /cannot read standard input: the disk is gone/));
    expect(await outcome).toBeInstanceOf(Error);
  });

  test('learns that the command was stopped while its source was quiet', async () => {
    const { stop, outcome, exited } = await start();
    stop();
    expect([await outcome, (await exited).code]).toEqual([expect.any(Error), 143]);
  });
});

test('a handler that looks only at the body does not pass for a success', async () => {
  await openPair(server, (_ctx, sender, { body }) => sender.sendJson(body.length));
  expect(await request(['-f', zeros(64 * MIB + 1)])).toMatchObject(
    failure(9, /without reading request.upload/),
  );
});

test('a service that takes neither a large body nor an upload is not run, and the error says why', async () => {
  let runs = 0;
  await openPair(server, (_ctx, sender) => sender.sendJson(++runs), { extended: false });
  expect(await request(['-f', zeros(MIB)])).toMatchObject(failure(9, /max_payload.*version 2/));
  expect(await request(['-f', zeros(65 * MIB)])).toMatchObject(failure(9, /64 MiB.*version 2/));
  expect(await request(['-f', zeros(65 * MIB), '--plain'])).toMatchObject(
    failure(9, /--plain allows no upload/),
  );
  expect(await request(['-f', zeros(1), '--upload'])).toMatchObject(failure(5, /takes an upload/));
  expect((await request(['-f', zeros(700_000)])).stdout).toBe('1');
});

test.skipIf(!HAS_TERMINAL)('a terminal shows the progress, and the answer takes its place', async () => {
  const go = event();
  await openPair(server, async (_ctx, sender, { upload }) => {
    await Readable.from(upload, { highWaterMark: 1 }).forEach(() => go);
    await sender.sendJson('stored');
  });
  const { printed, exited } = startIbusOnTerminal(command(['--upload', '-f', zeros(8_000_000)]));
  await printed(/\rsent [\d.]+ [kM]B of 8\.0 MB \([1-9]\d?%\), .*B\/s/);
  go.resolve();
  const { code, stdout } = await exited;
  expect([code, stdout.split('\r\x1b[K').at(-1)]).toEqual([0, '200 application/json\r\n"stored"\r\n']);
});
