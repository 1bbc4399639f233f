import { fork } from 'node:child_process';
import { once } from 'node:events';
import type { Bus } from 'ibus-nats';
import { serveFiles, type Instance } from './files-service.js';

/** Where an instance runs. */
export interface Host {
  serve(instance: Instance): Promise<number[]>;
  /** Ends it without warning, and says how. */
  kill(): Promise<string>;
}

export async function startProcess(servers: string): Promise<Host> {
  const child = fork(new URL('service-process.ts', import.meta.url), [servers]);
  const exited = once(child, 'exit');
  async function reply(): Promise<number[]> {
    const [message] = await Promise.race([once(child, 'message'), exited.then(() => [])]);
    if (message === undefined) throw new Error('a service process has exited');
    return message;
  }
  await reply();
  return {
    serve(instance) {
      child.send(instance);
      return reply();
    },
    async kill() {
      child.kill('SIGKILL');
      await exited;
      return `kill -9 ${child.pid}`;
    },
  };
}

/** Without a server, no other process can be reached. */
export function inThisProcess(bus: Bus): Host {
  return {
    serve: (instance) => serveFiles(bus, instance),
    kill: () => bus.close({ graceMs: 0 }).then(() => 'its bus was closed at once'),
  };
}
