// Compiles every TypeScript block of the manual, runs those tagged `run`, and follows its links.
import { execFileSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { codeBlocks, deadLinks, manualPages } from './markdown.js';
import { startNatsServer } from './nats-server.js';

const pages = manualPages('.');
for (const fault of pages.flatMap(deadLinks)) {
  console.error(fault);
  process.exitCode = 1;
}

// The files stand in the repository's root, from where both the package's name and the examples resolve.
const files = pages
  .flatMap((page) => codeBlocks(page, 'ts'))
  .map((block) => ({ ...block, name: `snippet-${block.page.replace(/\W/g, '-')}-${block.line}.ts` }));
const server = await startNatsServer();
try {
  for (const { name, code } of files) writeFileSync(name, `${code}export {};\n`);
  const options = [
    '--ignoreConfig',
    '--noEmit',
    '--strict',
    '--skipLibCheck',
    '--module',
    'nodenext',
    '--types',
    'node',
  ];
  execFileSync('npx', ['tsc', ...options, ...files.map(({ name }) => name)], { stdio: 'inherit' });
  const runnable = files.filter(({ tags }) => tags.includes('run'));
  for (const { name } of runnable) {
    const env = { ...process.env, NATS_URL: server.url };
    execFileSync(process.execPath, ['--import', 'tsx', name], {
      env,
      stdio: ['ignore', 'ignore', 'inherit'],
      timeout: 60_000,
    });
  }
  console.log(`${files.length} code blocks compile, and the ${runnable.length} that are whole programs run`);
} finally {
  for (const { name } of files) rmSync(name, { force: true });
  await server.stop();
}
