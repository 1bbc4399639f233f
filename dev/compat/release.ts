import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The commit of each release. */
export const RELEASES = { '1.0': '308f0bd', '1.1': 'b955f93' } as const;
export type Release = keyof typeof RELEASES;

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Holds a folder of tests for each release, named after it. */
export const STAGE = join(ROOT, '.cache/released');

/**
 * The only modules through which released tests reach the current code. Whatever else they import
 * from `src` stays the release's own, so the current internals are free to change.
 */
const ENTRY_POINTS = [
  'index',
  'testing',
  'codec/index',
  'contract/index',
  'http/index',
  'nrpc/index',
  'otel/index',
  'postman/index',
  // The `ibus` command without a process around it, and the reason that it is stopped with.
  'cli/run',
  'cli/exit',
];

/** A whole copy of the release, with its own `dist`, once `buildRelease` has run. */
export function folderOf(release: Release): string {
  return join(ROOT, '.cache', RELEASES[release]);
}

export function buildRelease(release: Release): void {
  const folder = folderOf(release);
  if (existsSync(folder)) return;
  const unfinished = checkOut(release, `${folder}-unfinished`);
  const compiler = join(ROOT, 'node_modules/typescript/bin/tsc');
  execFileSync(process.execPath, [compiler, '-p', 'tsconfig.build.json', '--noCheck'], {
    cwd: unfinished,
    stdio: 'inherit',
  });
  renameSync(unfinished, folder);
}

/** Lays out the release's tests, examples and manual around the current package. */
export function stageTests(release: Release): void {
  const folder = checkOut(release, join(STAGE, release));
  for (const shipped of ['package.json', 'dist', 'proto', 'schemas'])
    cpSync(join(ROOT, shipped), join(folder, shipped), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');

  const source = (name: string): string => join(folder, `src/${name}.ts`);
  for (const name of ENTRY_POINTS.filter((each) => existsSync(source(each)))) {
    const root = '../'.repeat(name.split('/').length);
    writeFileSync(source(name), `export * from '${root}dist/${name}.js';\n`);
  }
  // The tests of types take this public type from the file that declared it.
  writeFileSync(source('bus/bus'), `export type { Bus } from '../index.js';\n`);
  cpSync(join(ROOT, 'test/compat/internals-stand-in.ts'), source('bus/internals'));
}

function checkOut(release: Release, folder: string): string {
  const commit = RELEASES[release];
  if (spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: ROOT }).status !== 0) {
    throw new Error(
      `release ${release}, commit ${commit}, is not in the git history here; in a shallow clone, run git fetch --unshallow`,
    );
  }
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  const input = execFileSync('git', ['archive', commit], { cwd: ROOT, maxBuffer: Infinity });
  execFileSync('tar', ['-x', '-f', '-'], { input, cwd: folder });
  return folder;
}
