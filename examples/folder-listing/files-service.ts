import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { StatusError, type RequestHandler } from 'ibus-nats';

export interface FileRow {
  name: string;
  bytes: number;
}

export interface Totals {
  files: number;
  bytes: number;
}

const SKIPPED = new Set(['.git', 'node_modules', 'dist']);

/** Answers `about` with one response, and `list` with a section for each folder under `root`. */
export function filesHandler(root: string, instance: string): RequestHandler {
  return async (ctx, sender, request) => {
    if (request.resource === 'about') return sender.sendJson({ instance, partition: ctx.partition, root });
    if (request.resource !== 'list') throw new StatusError(404, `no resource ${request.resource}`);

    const out = sender.sendParallelResponse2();
    const totals: Totals = { files: 0, bytes: 0 };
    const folders: string[][] = [[]];
    for (const path of folders) {
      try {
        const entries = await readdir(join(root, ...path), { withFileTypes: true });
        out.startArraySection('folder', path);
        for (const entry of entries) {
          if (entry.isDirectory() && !SKIPPED.has(entry.name)) folders.push([...path, entry.name]);
          if (!entry.isFile()) continue;
          const row: FileRow = {
            name: entry.name,
            bytes: (await stat(join(root, ...path, entry.name))).size,
          };
          totals.files++;
          totals.bytes += row.bytes;
          await out.sendElement('', row);
        }
      } catch (error) {
        ctx.signal.throwIfAborted();
        await out.objectSection('unreadable', path, (error as Error).message);
      }
    }
    await out.objectSection('totals', [], totals);
    out.close();
  };
}
