// Compiles every TypeScript block of the manual, runs the tutorial and those tagged `run`, and follows its links.
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { codeBlocks, deadLinks, manualPages, type CodeBlock } from './markdown.js';
import { startNatsServer } from './nats-server.js';

const SCRATCH = '.cache/docs';
/** Fragments may use a `bus` without making one. */
const GLOBALS = { name: join(SCRATCH, 'globals.d.ts'), code: "declare const bus: import('ibus-nats').Bus;" };
const COMPILER_OPTIONS = [
  '--ignoreConfig --strict --skipLibCheck --module nodenext --types node',
  '--jsx react-jsx',
  '--experimentalDecorators --emitDecoratorMetadata', // for NestJS
  `--rootDir . --outDir ${SCRATCH}/built`,
].flatMap((options) => options.split(' '));

/**
 * A block that has JSX, or that others import, names its file in its first line. The rest stand in the repository's root, from where
 * both the package's name and the examples resolve.
 */
function fileOf({ code, page, line }: CodeBlock): string {
  const named = /^\/\/ (\w+\.(?:mts|tsx))\n/.exec(code)?.[1];
  return named ? join(SCRATCH, named) : `snippet-${page.replace(/\W/g, '-')}-${line}.ts`;
}

const compiled = (file: string): string => join(SCRATCH, 'built', file.replace(/ts$/, 'js'));

/** Does what docs/start.md says: kills the service in the middle of a stream, and starts it again. */
async function followTutorial(env: NodeJS.ProcessEnv): Promise<void> {
  const start = (name: string) =>
    spawn(process.execPath, [compiled(join(SCRATCH, name))], {
      env,
      stdio: ['ignore', 'pipe', 'inherit'],
      timeout: 120_000,
    });
  let service = start('service.mts');
  try {
    await once(service.stdout, 'readable');
    const lines: string[] = [];
    for await (const line of createInterface(start('client.mts').stdout)) {
      if (lines.push(line) !== 3) continue;
      service.kill('SIGKILL');
      service = start('service.mts');
    }
    assert.deepEqual(
      lines.map((line) => parseInt(line)),
      Array.from({ length: 20 }, (_, index) => index + 1),
    );
    assert.equal(lines.at(-1), `20 from ${service.pid}`);
  } finally {
    service.kill('SIGKILL');
  }
}

const pages = manualPages('.');
for (const fault of pages.flatMap(deadLinks)) {
  console.error(fault);
  process.exitCode = 1;
}

const files = pages
  .flatMap((page) => codeBlocks(page, 'tsx?'))
  .map((block) => ({ ...block, name: fileOf(block) }));
const server = await startNatsServer();
const env = { ...process.env, NATS_URL: server.url, NO_COLOR: '1', FORCE_COLOR: undefined };
try {
  mkdirSync(SCRATCH, { recursive: true });
  for (const { name, code } of files) writeFileSync(name, `${code}export {};\n`);
  writeFileSync(GLOBALS.name, GLOBALS.code);
  execFileSync('npx', ['tsc', ...COMPILER_OPTIONS, GLOBALS.name, ...files.map(({ name }) => name)], {
    stdio: 'inherit',
  });
  const runnable = files.filter(({ tags }) => tags.includes('run'));
  for (const { name } of runnable)
    execFileSync(process.execPath, [compiled(name)], {
      env,
      stdio: ['ignore', 'ignore', 'inherit'],
      timeout: 60_000,
    });
  console.log(`${files.length} code blocks compile, and the ${runnable.length} that are whole programs run`);
  await followTutorial(env);
  console.log("the tutorial's stream outlives its service");
} finally {
  for (const path of [SCRATCH, ...files.map(({ name }) => name)])
    rmSync(path, { recursive: true, force: true });
  await server.stop();
}
