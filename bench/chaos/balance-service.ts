// A balanced instance. It writes each turn down as it happens, so that killing it loses none.
import { appendFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { folderOf, type Release } from '../../dev/compat/release.js';
import { sharedNow } from '../../dev/turn-history.js';
import { expose } from '../support/worker.js';

export interface Setup {
  readonly servers: string;
  readonly partitions: number;
  readonly balance: { leaseMs?: number; hookTimeoutMs?: number };
  /** Default: the current build. */
  readonly release?: Release;
  /** The file for its turns. */
  readonly journal?: string;
}

type Hook = 'onAssigned' | 'onRevoked';
type HookFault = 'throws' | 'hangs';

const { servers, partitions, balance, release, journal } = JSON.parse(process.argv[2]!) as Setup;
const library = release ? pathToFileURL(`${folderOf(release)}/dist/index.js`).href : 'ibus-nats';
const { createBus } = (await import(library)) as typeof import('ibus-nats');
const connectionOptions = { ignoreClusterUpdates: true, waitOnFirstConnect: true };
const bus = await createBus({ servers, connectionOptions, queues: { ledger: partitions }, onError() {} });
let service: Awaited<ReturnType<typeof bus.serve>> | undefined;

let broken: { hook: Hook; fault: HookFault } | undefined;
let faultyCalls = 0;

function runHook(hook: Hook): Promise<void> | undefined {
  if (broken?.hook !== hook) return undefined;
  faultyCalls++;
  return broken.fault === 'hangs' ? new Promise(() => {}) : Promise.reject(new Error(`${hook} is broken`));
}

const procedures = {
  async serve() {
    service = await bus.serve({
      queue: 'ledger',
      balance,
      onAssigned: () => runHook('onAssigned'),
      onRevoked: () => runHook('onRevoked'),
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
  breakHook: (hook: Hook, fault: HookFault) => void (broken = { hook, fault }),
  mendHooks: () => void (broken = undefined),
  faultyCalls: () => faultyCalls,
  pid: () => process.pid,
  close: () => bus.close(),
};
export type Procedures = typeof procedures;
expose(procedures);
