import assert from 'node:assert/strict';
import { gzipSync } from 'node:zlib';
import { buildSync } from 'esbuild';
import type { Project } from './project.js';

const PAGE =
  "export { createHttpClient, defineContract, RpcError, stream, unary } from 'ibus-nats/contract';";
const MAX_BROWSER_BYTES = 20_000;

/** `nats` is CommonJS and requires Node's modules, so an ESM bundle has to define `require`. */
const BANNER = "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);";

/** Bundles a program for Node, as ESM, and gives what the bundle prints. */
export function runBundled(project: Project, program: string): string {
  const outfile = project.path('../bundle.mjs');
  const entryPoints = [project.path(program)];
  buildSync({ entryPoints, outfile, bundle: true, platform: 'node', format: 'esm', banner: { js: BANNER } });
  return project.run('node', outfile);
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
