// Installs the package as a user would, from its tarball and from the last commit, and runs the README's example.
import assert from 'node:assert/strict';
import { execFileSync, spawnSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { codeBlocks } from './markdown.js';
import { startNatsServer } from './nats-server.js';

const quickStart = codeBlocks('README.md', 'ts')[0]?.code ?? '';
const promised = codeBlocks('README.md', 'text')[0]?.code;
const [imports = '', ...rest] = quickStart.split('\n');
const PROGRAMS = {
  'esm.mjs': quickStart,
  'common.cjs': `${imports.replace(/import (.*) from (.*);/, 'const $1 = require($2);')}\n(async () => {${rest.join('\n')}})();`,
  'strict.mts': `${quickStart}import 'ibus-nats/codec';\nimport 'ibus-nats/testing';\nimport 'ibus-nats/http';\n`,
};

const scratch = mkdtempSync(join(tmpdir(), 'ibus-package-'));
const server = await startNatsServer();
const env = { ...process.env, NATS_URL: server.url };
const run = (cwd: string, command: string, ...args: string[]): string =>
  execFileSync(command, args, {
    cwd,
    env,
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'inherit'],
    timeout: 600_000,
  });

function tryInstall(name: string, source: string): void {
  const project = join(scratch, name);
  const install = (...specs: string[]): string =>
    run(project, 'npm', 'install', '--no-audit', '--no-fund', '--loglevel=error', ...specs);
  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{"private":true}');
  install(source, '@types/node@20');
  for (const [file, code] of Object.entries(PROGRAMS)) writeFileSync(join(project, file), code);
  const compiler = resolve('node_modules/typescript/bin/tsc');
  run(
    project,
    'node',
    compiler,
    '--strict',
    '--module',
    'nodenext',
    '--target',
    'es2022',
    '--types',
    'node',
    'strict.mts',
  );
  for (const file of ['esm.mjs', 'common.cjs', 'strict.mjs'])
    assert.equal(run(project, 'node', file), promised, file);
  assert.match(run(project, join(project, 'node_modules/.bin/ibus'), '--help'), /request/);

  assert(
    !existsSync(join(project, 'node_modules/amqplib')) &&
      !existsSync(join(project, 'node_modules/@bufbuild')),
  );
  const { stderr } = spawnSync('node', ['-e', "require('ibus-nats/nrpc')"], {
    cwd: project,
    encoding: 'utf8',
  });
  assert.match(stderr, /@bufbuild\/protobuf/);
  install('amqplib@2', '@bufbuild/protobuf@2');
  run(
    project,
    'node',
    '-e',
    "require('ibus-nats/nrpc'); require('ibus-nats/postman'); require('ibus-nats/http')",
  );
  console.log(`${name}: the example runs from ESM, CommonJS and strict TypeScript`);
}

try {
  assert.doesNotMatch(readFileSync('package-lock.json', 'utf8'), /"resolved": *"http/);
  run('.', 'npm', 'pack', '--silent', '--pack-destination', scratch);
  const tarball = join(scratch, readdirSync(scratch)[0] ?? '');
  execFileSync('npx', ['publint', 'run', tarball, '--strict'], { stdio: 'inherit' });
  execFileSync('npx', ['attw', tarball, '--profile', 'esm-only'], { stdio: 'inherit' });
  tryInstall('tarball', tarball);
  tryInstall('git', `git+${pathToFileURL(resolve('.')).href}`);
} finally {
  await server.stop();
  rmSync(scratch, { recursive: true, force: true });
}
