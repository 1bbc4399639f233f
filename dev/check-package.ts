// Installs the package as a user would, from its tarball and from the last commit, and tries it in users' tools.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { transformSync } from 'esbuild';
import { codeBlocks, deadLinks, manualPages } from './markdown.js';
import { startNatsServer } from './nats-server.js';
import { browserBytes, runBundled } from './package/bundles.js';
import { Project } from './package/project.js';

const PEERS = { amqplib: '2', '@bufbuild/protobuf': '2', '@opentelemetry/api': '1' };
/** TypeScript 5 is the last whose `module: commonjs` ignores `exports`. */
const TOOLS = ['typescript@5', '@types/node@20', 'jest@30', 'zod@4'];
const RUNTIMES = [
  { name: 'bun', version: '1.4.4', args: ['--no-install'], startArgs: ['--no-install'] },
  {
    name: 'deno',
    version: '2.9.6',
    args: ['run', '--allow-env', '--allow-read', '--allow-sys', '--allow-net=127.0.0.1'],
    // The example starts processes, and names its TypeScript modules `.js`.
    startArgs: ['run', '--allow-all', '--sloppy-imports'],
  },
];

const example = codeBlocks('README.md', 'ts')[0]?.code ?? '';
const promised = codeBlocks('README.md', 'text')[0]?.code;

/** What needs no more than the README's example does. */
function tryExample(project: Project, source: string): void {
  project.install(source, ...(example.includes("from 'zod'") ? ['zod@4'] : []));
  project.write('example.mjs', transformSync(example, { loader: 'ts' }).code);
  assert.equal(project.run('node', 'example.mjs'), promised);
  assert.match(project.run('ibus', '--help'), /request/);

  for (const peer of Object.keys(PEERS)) assert(!project.has(`node_modules/${peer}`), `${peer} is optional`);
  assert.throws(
    () => project.run('node', '-e', "require('ibus-nats/nrpc')"),
    /Cannot find.*@bufbuild\/protobuf/,
  );
  project.run('node', '--no-experimental-require-module', '-e', "require('ibus-nats/postman')");
}

function tryTypeScript(project: Project): void {
  const names = project.run('node', '-p', "require('./entry-points.cjs').join(' ')").trim().split(' ');
  const everyEntry = names.map((name, index) => `export * as entry${index} from '${name}';\n`).join('');
  const imports = /^import [^]*?';$/gm;
  const withoutTopLevelAwait = `${example.match(imports)?.join('\n')}\nvoid (async () => {${example.replace(imports, '')}})();`;
  project.write('modern.mts', example + everyEntry);
  project.write('common.ts', withoutTopLevelAwait + everyEntry);

  const options = ['--strict', '--target', 'es2022', '--types', 'node'];
  project.run('tsc', ...options, '--module', 'node16', 'modern.mts', 'common.ts');
  project.run('tsc', ...options, '--module', 'commonjs', '--skipLibCheck', 'common.ts');
  for (const file of ['modern.mjs', 'common.js']) assert.equal(project.run('node', file), promised, file);
  console.log('strict TypeScript finds every entry point, as ESM and as CommonJS');
}

/** Compiles with this repository's TypeScript, since newer ones make `tsc --init` stricter. */
function tryFreshConfiguration(project: Project): void {
  const tsc = resolve('node_modules/typescript/bin/tsc');
  project.write('readme.mts', example);
  project.run('node', tsc, '--init');
  const fresh = readFileSync(project.path('tsconfig.json'), 'utf8');
  assert.match(fresh, /^\s*"exactOptionalPropertyTypes": true/m);
  const compilerOptions = { declaration: true, types: ['node'], outDir: 'library' };
  const files = ['readme.mts', 'declarations.mts'];
  project.write('library.json', JSON.stringify({ extends: './tsconfig.json', compilerOptions, files }));
  project.run('node', tsc, '-p', 'library.json');
  rmSync(project.path('tsconfig.json'));
  console.log('a library on top of it compiles with the flags of tsc --init, and its declarations');
}

function tryRuntimes(project: Project): void {
  project.install('--save-optional', ...RUNTIMES.map(({ name, version }) => `${name}@${version}`));
  cpSync(project.path('node_modules/ibus-nats'), project.path('node_modules/second-copy'), {
    recursive: true,
  });
  const installed = RUNTIMES.filter(({ name }) => {
    if (project.has(`node_modules/.bin/${name}`)) return true;
    assert.notEqual(process.env.CI, 'true', `${name} could not be installed`);
    console.log(`SKIPPED: ${name} cannot be installed here`);
    return false;
  });
  const nodes = [[], ['--no-experimental-require-module']].map((args) => ({ name: 'node', args }));
  for (const { name, args } of [...nodes, ...installed]) {
    // Each runtime prints objects its own way, so the example only has to end well.
    project.run(name, ...args, 'example.mjs');
    project.run(name, ...args, 'runtime.mjs');
    console.log(`${[name, ...args].join(' ')}: streams run, and import and require give one copy`);
  }
  for (const { name, args } of installed) {
    project.run(name, ...args, 'fetch-handler.mjs');
    console.log(`${name}: its own server runs the fetch handler, with backpressure and cancellation`);
  }
  for (const { name, startArgs } of installed) tryStart(project, name, startArgs);
}

/** Runs the program of `npm start` on the installed package. */
function tryStart(project: Project, runtime: string, args: string[]): void {
  // Deno runs no TypeScript that lies under node_modules.
  cpSync(project.path('node_modules/ibus-nats/examples'), project.path('start/examples'), {
    recursive: true,
  });
  project.write('start/package.json', '{"type":"module"}');
  assert.match(
    project.run(runtime, ...args, 'start/examples/folder-listing/main.ts', resolve('docs')),
    /B is gone: kill -9 .*\n.* from C.*\nEvery file came exactly once/,
  );
  console.log(`${runtime}: the program of npm start loses its serving process, and no file`);
}

const scratch = mkdtempSync(join(tmpdir(), 'ibus-package-'));
const server = await startNatsServer();
try {
  assert.doesNotMatch(readFileSync('package-lock.json', 'utf8'), /"resolved": *"http/);
  execFileSync('npm', ['pack', '--silent', '--pack-destination', scratch], { stdio: 'inherit' });
  const tarball = join(scratch, readdirSync(scratch)[0] ?? '');
  execFileSync('npx', ['publint', 'run', tarball, '--strict'], { stdio: 'inherit' });
  execFileSync('npx', ['attw', tarball, '--format', 'table-flipped', '--no-color'], { stdio: 'inherit' });

  const project = new Project(join(scratch, 'tarball'), server.url);
  tryExample(project, tarball);
  assert.equal(runBundled(project, example), promised);
  console.log(`an ESM bundle runs; in a page, ibus-nats/contract is ${browserBytes(project)} bytes gzipped`);

  project.install(...TOOLS, ...Object.entries(PEERS).map((peer) => peer.join('@')));
  cpSync('test/package', project.folder, { recursive: true });
  tryTypeScript(project);
  tryFreshConfiguration(project);
  project.run('jest');
  console.log('Jest runs it without configuration');
  tryRuntimes(project);

  tryExample(new Project(join(scratch, 'git'), server.url), `git+${pathToFileURL(resolve('.')).href}`);
  console.log('it installs from git');
  assert.deepEqual(manualPages(project.path('node_modules/ibus-nats')).flatMap(deadLinks), []);
} finally {
  await server.stop();
  rmSync(scratch, { recursive: true, force: true });
}
