import { spawn, type ChildProcess } from 'node:child_process';
import { on, once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { findNatsServer } from './nats-binary.js';

export interface NatsServer {
  readonly url: string;
  readonly port: number;
  /** Where other nodes can route to, if the configuration has a `cluster` block. */
  readonly clusterPort: number | undefined;
  readonly version: string;
  /** Halts the process: its sockets stay open, and nothing is answered until `thaw`. */
  freeze(): void;
  thaw(): void;
  /** Has it tell its clients to leave, drop them after `lame_duck_grace_period`, and exit. Waits for the exit. */
  lameDuck(): Promise<void>;
  /** Replaces the text of its configuration, and waits until that is in force. */
  reload(config: string): Promise<void>;
  /** Kills the server and waits for it to exit. */
  stop(): Promise<void>;
}

export interface NatsServerOptions {
  /** The text of a configuration file. The client address is set here, not there. */
  config?: string;
  /** Default: a free one. Give a stopped server's port to restart it. */
  port?: number;
}

const running = new Set<ChildProcess>();
process.on('exit', () => running.forEach((child) => child.kill('SIGKILL')));

/** Starts a nats-server on 127.0.0.1 and resolves once it takes clients. */
export async function startNatsServer({
  config = '',
  port = -1,
}: NatsServerOptions = {}): Promise<NatsServer> {
  const binary = findNatsServer();
  const folder = mkdtempSync(join(tmpdir(), 'ibus-nats-'));
  const configure = (text: string): void => writeFileSync(join(folder, 'server.conf'), text);
  configure(config);
  const child = spawn(binary, ['-c', 'server.conf', '-a', '127.0.0.1', '-p', String(port)], {
    cwd: folder,
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  running.add(child);
  const exited = once(child, 'close').finally(() => {
    running.delete(child);
    rmSync(folder, { recursive: true, force: true });
  });

  const lines = createInterface({ input: child.stderr });
  const log = await new Promise<string>((resolve, reject) => {
    let text = '';
    const awaited = [/Server is ready/, /for client connections/];
    if (/^\s*cluster\b/m.test(config)) awaited.push(/for route connections/);
    lines.on('line', (line) => {
      text += `${line}\n`;
      if (!awaited.every((pattern) => pattern.test(text))) return;
      lines.removeAllListeners('line');
      resolve(text);
    });
    exited.then(() => reject(new Error(`nats-server did not start:\n${text}`)), reject);
  });

  const boundPort = Number(/client connections on \S+:(\d+)/.exec(log)?.[1]);
  const clusterPort = /route connections on \S+:(\d+)/.exec(log)?.[1];
  return {
    url: `nats://127.0.0.1:${boundPort}`,
    port: boundPort,
    clusterPort: clusterPort === undefined ? undefined : Number(clusterPort),
    version: /Version:\s+(\S+)/.exec(log)?.[1] ?? 'unknown',
    freeze: () => void child.kill('SIGSTOP'),
    thaw: () => void child.kill('SIGCONT'),
    async lameDuck() {
      child.kill('SIGUSR2');
      await exited;
    },
    async reload(text) {
      configure(text);
      child.kill('SIGHUP');
      for await (const [line] of on(lines, 'line') as AsyncIterable<[string]>) {
        if (/Reloaded server configuration/.test(line)) return;
        if (/Failed to reload/.test(line)) throw new Error(line);
      }
    },
    async stop() {
      child.kill('SIGKILL');
      await exited;
    },
  };
}
