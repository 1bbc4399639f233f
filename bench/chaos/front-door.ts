import { startTcpProxy } from '../../dev/tcp-proxy.js';
import { startWorker } from '../support/worker.js';
import type { Gateway } from './gateway.js';

/** One address for HTTP clients, with a gateway process behind it. */
export interface FrontDoor {
  readonly url: string;
  /** Starts another gateway for new connections, and kills the old one. */
  killGateway(): Promise<void>;
  close(): Promise<void>;
}

export async function openFrontDoor(servers: string): Promise<FrontDoor> {
  async function startGateway() {
    const worker = await startWorker<Gateway>(new URL('gateway.ts', import.meta.url), [servers]);
    return { worker, port: await worker.call('port') };
  }
  let gateway = await startGateway();
  const proxy = await startTcpProxy(() => gateway.port);
  return {
    url: `http://${new URL(proxy.url).host}/api`,
    async killGateway() {
      const { worker } = gateway;
      gateway = await startGateway();
      await worker.kill();
    },
    async close() {
      await Promise.all([proxy.close(), gateway.worker.kill()]);
    },
  };
}
