import assert from 'node:assert/strict';
import { renameSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { buildSync } from 'esbuild';
import { codeBlocks } from '../markdown.js';
import type { Project } from './project.js';

const PAGE =
  "export { createHttpClient, defineContract, RpcError, stream, unary } from 'ibus-nats/contract';";
const MAX_BROWSER_BYTES = 20_000;

/** Bundles a program by the manual's recipe, and gives what the bundle prints, away from its packages. */
export function runBundled(project: Project, program: string): string {
  const recipe = codeBlocks('docs/recipes.md', 'ts').find(({ code }) => code.includes("from 'esbuild'"));
  assert(recipe, 'docs/recipes.md has no recipe for a bundle');
  project.write('main.ts', program);
  project.write('bundle.mjs', recipe.code.replace('esbuild', import.meta.resolve('esbuild')));
  project.run('node', 'bundle.mjs');
  renameSync(project.path('main.mjs'), project.path('../main.mjs'));
  return project.run('node', '../main.mjs');
}

/** The gzipped size of what a page takes from `ibus-nats/contract`. An import of Node or NATS fails the build. */
export function browserBytes(project: Project): number {
  const { outputFiles } = buildSync({
    stdin: { contents: PAGE, resolveDir: project.folder },
    bundle: true,
    minify: true,
    platform: 'browser',
    format: 'esm',
    write: false,
  });
  const bytes = gzipSync(outputFiles.map(({ text }) => text).join('')).length;
  assert(bytes < MAX_BROWSER_BYTES, `ibus-nats/contract is ${bytes} bytes in a page, gzipped`);
  return bytes;
}
