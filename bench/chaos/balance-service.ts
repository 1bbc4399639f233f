// A balanced instance. It writes each turn down as it happens, so that killing it loses none.
import { appendFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { createBus } from 'ibus-nats';
import { sharedNow } from '../../dev/turn-history.js';
import { expose } from '../support/worker.js';

export interface Setup {
  readonly servers: string;
  readonly partitions: number;
  readonly balance: { leaseMs?: number; replicas?: number };
  /** The file for its turns. */
  readonly journal?: string;
}

const { servers, partitions, balance, journal } = JSON.parse(process.argv[2]!) as Setup;
const connectionOptions = { ignoreClusterUpdates: true, waitOnFirstConnect: true };
const bus = await createBus({ servers, connectionOptions, queues: { ledger: partitions }, onError() {} });
let service: Awaited<ReturnType<typeof bus.serve>> | undefined;

const procedures = {
  async serve() {
    service = await bus.serve({
      queue: 'ledger',
      balance,
      async handler({ partition, epoch, signal }, sender, { resource }) {
        const write = (edge: string): void =>
          appendFileSync(journal!, `${edge} ${resource} ${partition} ${epoch} ${sharedNow()}\n`);
        write('start');
        await delay(20, undefined, { signal }).catch(() => {});
        write('end');
        await sender.sendJson(null);
      },
    });
  },
  partitions: () => service?.partitions ?? [],
  pid: () => process.pid,
  close: () => bus.close(),
};
export type Procedures = typeof procedures;
expose(procedures);
