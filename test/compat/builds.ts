// Every release and the current code, as built packages, in one process.
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { onTestFinished } from 'vitest';
import { folderOf, RELEASES } from '../../dev/compat/release.js';

/** The entry points that a build has, merged. */
async function load(folder) {
  const files = ['index', 'contract/index', 'http/index'].map((name) => `${folder}/dist/${name}.js`);
  return Object.assign({}, ...(await Promise.all(files.filter(existsSync).map((file) => import(file)))));
}

export const BUILDS = { current: await load(resolve('.')) };
for (const release in RELEASES) BUILDS[release] = await load(folderOf(release));

export const EVERY_RELEASE = Object.keys(RELEASES);

/** The releases with uploads, answer headers, contracts and balancing. */
export const SINCE_1_1 = EVERY_RELEASE.filter((release) => release !== '1.0');

/** Each release paired with the current build, in both orders. */
export function bothWays(releases) {
  return releases.flatMap((release) => [
    [release, 'current'],
    ['current', release],
  ]);
}

/** A bus of that build, closed after the current test. `errors` collects what went to `onError`. */
export async function openBusOf(build, options) {
  const errors = [];
  const bus = await BUILDS[build].createBus({ onError: (error) => errors.push(error), ...options });
  onTestFinished(() => bus.close({ graceMs: 0 }));
  return Object.assign(bus, { errors });
}
