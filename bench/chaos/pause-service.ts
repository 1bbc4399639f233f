// The process of a service whose calls last until the parent has them finished.
import { EventEmitter, once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { createBus } from 'ibus-nats';
import { checkpoint, serveContract } from 'ibus-nats/contract';
import { expose } from '../support/worker.js';
import { watched } from './pause-contract.js';
import { busOptions } from './script.js';

const ROW_EVERY_MS = 10;

const begun = new Set<number>();
const changes = new EventEmitter().setMaxListeners(0);
let finishedBelow = 0;

async function untilFinished(call: number): Promise<void> {
  while (call >= finishedBelow) await once(changes, 'finish');
}

await serveContract(await createBus(busOptions(process.argv[2])), watched, {
  use: [(ctx, next) => (begun.add(ctx.input as number), next())],
  handlers: {
    async *flow(call, ctx) {
      let id = ctx.cursor ?? 0;
      do {
        yield { id: ++id };
        await delay(ROW_EVERY_MS);
      } while (call >= finishedBelow);
    },
    async *feed(call, ctx) {
      const from = ctx.cursor ?? 0;
      yield checkpoint(from);
      await untilFinished(call);
      yield { id: from + 1 };
    },
    async work(call) {
      await untilFinished(call);
      return { id: 1 };
    },
  },
});

const procedures = {
  begun: (): number[] => [...begun],
  /** Ends the calls with lower numbers, also those that are yet to come here. */
  finishBelow(call: number): void {
    finishedBelow = call;
    changes.emit('finish');
  },
};
export type PauseService = typeof procedures;
expose(procedures);
