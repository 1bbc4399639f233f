// Compiles src to ES modules in dist, and to CommonJS in dist/cjs for loaders that cannot require those.
// Most scripts build first, so it does nothing if dist was made from the same files.
import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';

const PROJECTS = ['tsconfig.build.json', 'tsconfig.cjs.json'];
const STAMP = 'dist/.built-from';

function hashOfInputs() {
  const sources = readdirSync('src', { recursive: true }).filter((name) => name.endsWith('.ts'));
  const settings = [...PROJECTS, 'tsconfig.json', 'package.json', 'package-lock.json', 'dev/build.js'];
  const hash = createHash('sha256');
  for (const file of [...settings.filter(existsSync), ...sources.sort().map((name) => `src/${name}`)])
    hash.update(file).update(readFileSync(file));
  return hash.digest('hex');
}

async function compiles(project) {
  const compiler = spawn(process.execPath, ['node_modules/typescript/bin/tsc', '-p', project], {
    stdio: 'inherit',
  });
  const [code] = await once(compiler, 'exit');
  return code === 0;
}

const inputs = hashOfInputs();
if (existsSync(STAMP) && readFileSync(STAMP, 'utf8') === inputs) process.exit();

rmSync('dist', { recursive: true, force: true });
if ((await Promise.all(PROJECTS.map(compiles))).includes(false)) process.exit(1);
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs", "sideEffects": false }\n');
writeFileSync(STAMP, inputs);
