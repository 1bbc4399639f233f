// Our own contenders once more, on the last release.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { buildRelease, folderOf } from '../../dev/compat/release.js';

export const LAST_RELEASE = '1.1';

/** Copies the contenders into the release, where `ibus-nats` means that, and gives their folder. */
export function stageContenders(): URL {
  buildRelease(LAST_RELEASE);
  const folder = join(folderOf(LAST_RELEASE), 'current-bench/');
  cpSync(fileURLToPath(new URL('.', import.meta.url)), folder, { recursive: true });
  return pathToFileURL(folder);
}
