// How the examples get a NATS server. Your own program only needs `createBus({ servers })`.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { createInterface } from 'node:readline';
import type { BusOptions } from 'ibus-nats';
import { createMemoryConnection } from 'ibus-nats/testing';

export interface Nats {
  /** Absent in memory. */
  readonly url?: string;
  /** For `createBus`. */
  readonly options: Pick<BusOptions, 'servers' | 'connection'>;
  readonly description: string;
  /** Stops the server, if it was started here. */
  stop(): Promise<void>;
}

/** The server at `NATS_URL`, else `NATS_SERVER_BIN` or a `nats-server` on the path, else memory. */
export async function openNats({ jetstream = false } = {}): Promise<Nats> {
  const stop = async (): Promise<void> => {};
  const url = process.env.NATS_URL;
  if (url) return { url, options: { servers: url }, description: 'Using the server at NATS_URL', stop };

  const program = process.env.NATS_SERVER_BIN || installedServer();
  if (program && existsSync(program)) return startServer(program, jetstream);

  const lack = program ? `NATS_SERVER_BIN names ${program}, which does not exist` : 'none is on the path';
  const problem = `No nats-server could be had (${lack})`;
  if (jetstream) throw new Error(`${problem}. Install one, or set NATS_URL to a server with JetStream.`);
  const description = `${problem}; using the in-memory connection.`;
  return { options: { connection: createMemoryConnection() }, description, stop };
}

function installedServer(): string | undefined {
  const name = process.platform === 'win32' ? 'nats-server.exe' : 'nats-server';
  // Debian puts it where an ordinary user's path does not lead.
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin'];
  return folders.map((folder) => join(folder, name)).find(existsSync);
}

async function startServer(program: string, jetstream: boolean): Promise<Nats> {
  const store = jetstream ? mkdtempSync(join(tmpdir(), 'ibus-example-')) : undefined;
  const args = [
    '--addr',
    '127.0.0.1',
    '--port',
    '-1',
    ...(store ? ['--jetstream', '--store_dir', store] : []),
  ];
  const child = spawn(program, args, { stdio: ['ignore', 'ignore', 'pipe'] });
  const exited = once(child, 'close');
  process.on('exit', () => {
    child.kill('SIGKILL');
    if (store) rmSync(store, { recursive: true, force: true });
  });

  let log = '';
  await new Promise<void>((resolve, reject) => {
    createInterface({ input: child.stderr }).on('line', (line) => {
      log += `${line}\n`;
      if (log.includes('Server is ready') && log.includes('client connections on')) resolve();
    });
    exited.then(() => reject(new Error(`nats-server did not start:\n${log}`)), reject);
  });
  const url = `nats://${/client connections on (\S+)/.exec(log)?.[1]}`;
  return {
    url,
    options: { servers: url },
    description: `nats-server ${/Version: +(\S+)/.exec(log)?.[1]} is listening on ${url}`,
    async stop() {
      child.kill('SIGKILL');
      await exited;
    },
  };
}
