import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';

/** The commit of release 1.0.0. */
export const RELEASE = '308f0bd';

/**
 * The modules through which the released tests reach the library: its entry points, and the one
 * that their helpers use to flush a bus. Other internals stay the release's, as tools of the tests.
 */
const REPLACED = [
  'index',
  'testing',
  'codec/index',
  'http/index',
  'nrpc/index',
  'postman/index',
  'bus/internals',
];

/** Builds the release into `.cache/<commit>`, unless it is there. */
export function buildRelease(): void {
  const folder = resolve('.cache', RELEASE);
  if (existsSync(folder)) return;
  const unfinished = checkOut(`${folder}-unfinished`);
  const compiler = resolve('node_modules/typescript/bin/tsc');
  execFileSync(process.execPath, [compiler, '-p', 'tsconfig.build.json', '--noCheck'], {
    cwd: unfinished,
    stdio: 'inherit',
  });
  renameSync(unfinished, folder);
}

/** Lays out the release's tests, examples and manual around the current package, and gives the folder. */
export function stageReleasedTests(): string {
  const folder = checkOut(resolve('.cache/released-tests'));
  for (const shipped of ['package.json', 'dist', 'proto', 'schemas'])
    cpSync(shipped, join(folder, shipped), { recursive: true });
  symlinkSync(resolve('node_modules'), join(folder, 'node_modules'), 'junction');
  for (const name of REPLACED) {
    const root = '../'.repeat(name.split('/').length);
    writeFileSync(join(folder, `src/${name}.ts`), `export * from '${root}dist/${name}.js';\n`);
  }
  return folder;
}

function checkOut(folder: string): string {
  if (spawnSync('git', ['cat-file', '-e', `${RELEASE}^{commit}`]).status !== 0) {
    throw new Error(
      `the release, commit ${RELEASE}, is not in the git history here; in a shallow clone, run git fetch --unshallow`,
    );
  }
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  const input = execFileSync('git', ['archive', RELEASE], { maxBuffer: Infinity });
  execFileSync('tar', ['-x', '-f', '-'], { input, cwd: folder });
  return folder;
}
