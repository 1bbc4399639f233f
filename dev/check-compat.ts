// Holds the current build to every release: they talk to each other, and the releases' own tests run.
// npm run check:compat [-- part of a file's path... [-t part of a test's name]]
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { parseCLI, startVitest } from 'vitest/node';
import { LEFT_OUT } from './compat/left-out.js';
import { RACING } from './compat/racing.js';
import { buildRelease, RELEASES, STAGE, stageTests, type Release } from './compat/release.js';

for (const release of Object.keys(RELEASES) as Release[]) {
  buildRelease(release);
  stageTests(release);
}

for (const { file } of [...LEFT_OUT, ...RACING]) {
  if (!existsSync(join(STAGE, file))) throw new Error(`dev/compat lists ${file}, which no release has`);
}

const { filter, options } = parseCLI(['vitest', 'run', ...process.argv.slice(2)]);
await startVitest('test', filter, { ...options, config: 'test/compat/vitest.config.js', run: true });
