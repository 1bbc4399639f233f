// Runs before each released test file, and applies the lists of dev/compat to it.
import { join, relative, sep } from 'node:path';
import { beforeAll, beforeEach, expect } from 'vitest';
import { LEFT_OUT } from '../../dev/compat/left-out.js';
import { isNamed } from '../../dev/compat/listed-test.js';
import { RACING } from '../../dev/compat/racing.js';
import { STAGE } from '../../dev/compat/release.js';

const path = relative(STAGE, expect.getState().testPath).split(sep);
const ofThisFile = (list) => list.filter(({ file }) => file === path.join('/'));
const [leftOut, racing] = [ofThisFile(LEFT_OUT), ofThisFile(RACING)];
const testsIn = (task) => task.tasks?.flatMap(testsIn) ?? [task];

// The released tests name files from their own root.
process.chdir(join(STAGE, path[0]));

// eslint-disable-next-line no-empty-pattern -- Vitest insists on a pattern here.
beforeAll(({}, file) => {
  for (const entry of [...leftOut, ...racing]) {
    const tests = testsIn(file).filter((test) => isNamed(entry, test.fullTestName));
    if (tests.length === 0) throw new Error(`dev/compat lists "${entry.name}", which this file lacks`);
    if (racing.includes(entry)) for (const test of tests) test.retry = 2;
  }
});

beforeEach(({ task, skip }) => {
  const entry = leftOut.find((each) => isNamed(each, task.fullTestName));
  if (entry) skip(entry.reason);
});
