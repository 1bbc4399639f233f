import { lstat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Bus } from 'ibus-nats';
import { defineContract, serveContract, stream, typed, unary } from 'ibus-nats/contract';
import { walk } from './walk.js';

export interface FileRow {
  path: string;
  /** `null` if the size cannot be had. */
  bytes: number | null;
  instance: string;
}

export const files = defineContract({
  queue: 'files',
  partitions: 4,
  methods: {
    about: unary({ output: typed<{ instance: string; partition: number }>() }),
    // The cursor is all that it takes to make a stream resumable.
    list: stream({ item: typed<FileRow>(), cursor: (file) => file.path }),
  },
});

export interface Instance {
  root: string;
  instance: string;
  /** Which half of the partitions it serves. */
  part: 1 | 2;
  /** It hangs after this many files. A small folder would otherwise be sent before anyone could be killed. */
  hangAfter?: number;
}

/** Resolves to the partitions that it serves. */
export async function serveFiles(bus: Bus, { root, instance, part, hangAfter }: Instance): Promise<number[]> {
  const service = await serveContract(bus, files, {
    parts: 2,
    currentPart: part,
    handlers: {
      about: (_input, ctx) => ({ instance, partition: ctx.partition }),
      async *list(_input, ctx) {
        let sent = 0;
        for await (const path of walk(root, { after: ctx.cursor?.toString() })) {
          const stats = await lstat(join(root, path)).catch(() => undefined);
          yield { path, bytes: stats?.size ?? null, instance };
          if (++sent === hangAfter) await new Promise((wake) => ctx.signal.addEventListener('abort', wake));
        }
      },
    },
  });
  return service.partitions;
}
