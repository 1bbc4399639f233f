// Holds the current build to the release: the two talk to each other, and the release's own tests run.
// npm run check:compat [-- part of a file's path... [-t part of a test's name]]
import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import { parseArgs } from 'node:util';
import { startVitest, type TestModule } from 'vitest/node';
import { LEFT_OUT, type LeftOut } from './compat/left-out.js';
import { buildRelease, stageReleasedTests } from './compat/release.js';

const { positionals: filters, values } = parseArgs({
  allowPositionals: true,
  options: { name: { type: 'string', short: 't', default: '' } },
});

const patternOf = (name: string): string => name.replace(/[^\w\s%]/g, '\\$&').replaceAll('%s', '.*');

/** A name that matches nothing is stale, and one that matches in another file hides a second test. */
function faultOf({ file, name }: LeftOut, modules: readonly TestModule[]): string | undefined {
  const pattern = new RegExp(`^${patternOf(name)}$`, 's');
  const matching = modules
    .filter(({ children }) =>
      [...children.allTests()].some((test) => pattern.test(test.fullName.replaceAll(' > ', ' '))),
    )
    .map(({ moduleId }) => basename(moduleId));
  if (matching.some((other) => other !== file)) return `matches tests of ${matching.join(' and ')}`;
  const filteredOut = existsSync(`test/${file}`) && !modules.some((each) => basename(each.moduleId) === file);
  return matching.length > 0 || filteredOut ? undefined : 'matches no test';
}

const root = process.cwd();
buildRelease();
// The released tests name files from their own root.
process.chdir(stageReleasedTests());

const leftOut = LEFT_OUT.map(({ name }) => patternOf(name)).join('|');
const vitest = await startVitest('test', filters, {
  root,
  config: 'test/compat/vitest.config.js',
  run: true,
  testNamePattern: new RegExp(`^(?!(?:${leftOut})$).*${patternOf(values.name)}`, 's'),
});

for (const entry of LEFT_OUT) {
  const fault = faultOf(entry, vitest.state.getTestModules());
  if (fault === undefined) continue;
  console.error(`dev/compat/left-out.ts: "${entry.name}" of ${entry.file} ${fault}`);
  process.exitCode = 1;
}
