// The current tests play these recordings, so they hold the code to a release only while they stay as released.
import { existsSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { folderOf } from '../../dev/compat/release.js';
import { EVERY_RELEASE } from './builds.js';

test.each(['extension-v1', 'extension-v2', 'leases-v1'])('%s.json is as it was released', (name) => {
  const path = `test/fixtures/${name}.json`;
  const released = EVERY_RELEASE.map((release) => `${folderOf(release)}/${path}`).filter(existsSync);
  const read = (file) => JSON.parse(readFileSync(file, 'utf8'));
  expect(read(path)).toEqual(read(released[0]));
});
