import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { findNatsServer } from '../../dev/nats-binary.js';
import { walk } from '../../examples/folder-listing/walk.js';
import { read } from '../contract/support.js';
import { ownServer } from '../support/harness.js';

const start = (folder, env = {}) =>
  promisify(execFile)(process.execPath, ['--import', 'tsx', 'examples/folder-listing/main.ts', folder], {
    env: { ...process.env, NATS_URL: '', ...env },
  });

function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'ibus-start-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return folder;
}

test.each([
  ['a real server', { NATS_SERVER_BIN: findNatsServer() }, /^nats-server \S+ is listening/],
  [
    'the in-memory connection',
    { NATS_SERVER_BIN: 'no-such-file' },
    /^No nats-server could be had.*in-memory/,
  ],
])('the main example lists a folder over %s, and exits', async (_name, env, firstLine) => {
  const folder = temporaryFolder();
  mkdirSync(join(folder, 'sub'));
  writeFileSync(join(folder, 'a.txt'), 'abc');
  writeFileSync(join(folder, 'sub', 'é\x1b.txt'), 'x'.repeat(1500));
  const { stdout } = await start(folder, env);
  expect(stdout).toMatch(firstLine);
  expect(stdout).toContain('Service B serves partitions 2 and 3');
  expect(stdout).toContain('200 {"instance":"A","partition":1');
  expect(stdout).toMatch(/\.\/\n +3 {2}a\.txt\n {2}\.\/sub\/\n +1,500 {2}é\?\.txt\n2 files, 1,503 bytes\n$/);
  expect(stdout).toMatch(
    /50% 1 file from B\n {2}B is gone.*\n.*100% 1 file from C, after a pause of \d+\.\d\d s\nEvery file came exactly once/,
  );
  // With the nine lines of npm and the prompt, that is one screen.
  expect(stdout.split('\n').length).toBeLessThanOrEqual(15);
});

test('it uses the server at NATS_URL', async () => {
  const { url } = await ownServer();
  const { stdout } = await start('examples', { NATS_URL: url, NATS_SERVER_BIN: 'no-such-file' });
  expect(stdout).toMatch(
    /^Using the server at NATS_URL\n[^]*B is gone: kill -9[^]*Every file came exactly once/,
  );
});

test('no example imports what the package lacks', async () => {
  const { items } = await read(walk('examples'));
  const imports = items.flatMap((path) =>
    [...readFileSync(join('examples', path), 'utf8').matchAll(/from ['"](\.[^'"]+)/g)].map(([, name]) =>
      join(dirname(path), name),
    ),
  );
  expect(imports).toContain('nats.js');
  expect(imports.filter((path) => /^\.\.\/(?!dist\/)/.test(path))).toEqual([]);
});

test('it says so when a folder is empty', async () => {
  const { stdout } = await start(temporaryFolder(), { NATS_SERVER_BIN: 'no-such-file' });
  expect(stdout).toMatch(/nobody was killed.\n0 files, 0 bytes\n$/);
});

test('its walk goes on after any path, and past a folder that it cannot read', async () => {
  const folder = temporaryFolder();
  const paths = ['b', 'z', 'a/z', 'a/b/c', 'a/c/a', 'a b/c', 'c/a/a', 'c/z/a'];
  for (const path of paths) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), '');
  }
  for (const [index, after] of [undefined, ...paths].entries())
    expect(await read(walk(folder, { after }))).toEqual({ items: paths.slice(index) });

  const unreadable = [];
  const walking = walk(folder, { onUnreadable: (path) => unreadable.push(path) });
  const { items } = await read(walking, () => rmSync(join(folder, 'a'), { recursive: true, force: true }));
  expect([items, unreadable]).toEqual([paths.filter((path) => !path.startsWith('a/')), ['a/']]);
});

test('it names a folder that does not exist', async () => {
  await expect(start('no-such-folder')).rejects.toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no-such-folder is not a folder'),
  });
});
