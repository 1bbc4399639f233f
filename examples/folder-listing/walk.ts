import { readdir } from 'node:fs/promises';
import { join } from 'node:path';

const SKIPPED = new Set(['.git', 'node_modules', 'dist']);

interface WalkOptions {
  /** A path that an earlier walk gave. This one goes on after it, without reading the folders before. */
  after?: string;
  onUnreadable?: (folder: string, error: Error) => void;
}

/** The paths of all files under `root`, always in the same order: a folder's files, then its folders. */
export function walk(root: string, { after, onUnreadable }: WalkOptions = {}): AsyncGenerator<string> {
  async function* visit(folder: string, [name = '', ...below]: string[]): AsyncGenerator<string> {
    const entries = await readdir(join(root, folder), { withFileTypes: true }).catch((error: Error) => {
      onUnreadable?.(folder, error);
      return [];
    });
    // Names that are not UTF-8 can come out alike.
    const sorted = (kind: 'isFile' | 'isDirectory'): string[] =>
      [...new Set(entries.filter((entry) => entry[kind]()).map((entry) => entry.name))].sort();

    const goesOnHere = below.length === 0;
    if (goesOnHere) for (const file of sorted('isFile')) if (file > name) yield folder + file;
    for (const child of sorted('isDirectory')) {
      if (SKIPPED.has(child) || (!goesOnHere && child < name)) continue;
      yield* visit(`${folder}${child}/`, child === name ? below : []);
    }
  }
  return visit('', after?.split('/') ?? []);
}
