import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';

const start = (folder, env = {}) =>
  promisify(execFile)(process.execPath, ['--import', 'tsx', 'examples/folder-listing/main.ts', folder], {
    env: { ...process.env, ...env },
  });

test.each([
  ['a real server', {}, /^nats-server \S+ is listening/],
  [
    'the in-memory connection',
    { NATS_SERVER_BIN: 'no-such-file' },
    /^No nats-server could be had.*in-memory/,
  ],
])('the main example lists a folder over %s, and exits', async (_name, env, firstLine) => {
  const folder = mkdtempSync(join(tmpdir(), 'ibus-start-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  mkdirSync(join(folder, 'sub'));
  writeFileSync(join(folder, 'a.txt'), 'abc');
  writeFileSync(join(folder, 'sub', 'é\x1b.txt'), 'x'.repeat(1500));
  const { stdout } = await start(folder, env);
  expect(stdout).toMatch(firstLine);
  expect(stdout).toContain('Service B serves partitions 2 and 3');
  expect(stdout).toContain('200 {"instance":"A","partition":1');
  expect(stdout).toMatch(/\.\/\n +3 {2}a\.txt\n {2}\.\/sub\/\n +1,500 {2}é\?\.txt\n2 files, 1,503 bytes\n$/);
});

test('it names a folder that does not exist', async () => {
  await expect(start('no-such-folder')).rejects.toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no-such-folder is not a folder'),
  });
});
