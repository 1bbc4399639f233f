// What the processes of the client and the services share: a bus, and the means to see what it costs.
import { setTimeout as delay } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { createBus } from 'ibus-nats';
import { connect } from 'nats';
import { feeds } from './contract.js';

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc') as () => void;

const connection = await connect({ servers: process.argv[2] });
export const bus = await createBus({ connection, queues: feeds.queues });

export const meters = {
  memory(): { heapMb: number; residentMb: number } {
    collectGarbage();
    const { heapUsed, rss } = process.memoryUsage();
    return { heapMb: heapUsed / 1e6, residentMb: rss / 1e6 };
  },

  /** Messages a second, and the share of one core, over the next `ms`. */
  async rates(ms: number): Promise<{ sent: number; received: number; core: number }> {
    const [start, before, cpu] = [performance.now(), connection.stats(), process.cpuUsage()];
    await delay(ms);
    const [seconds, after] = [(performance.now() - start) / 1000, connection.stats()];
    const { user, system } = process.cpuUsage(cpu);
    return {
      sent: (after.outMsgs - before.outMsgs) / seconds,
      received: (after.inMsgs - before.inMsgs) / seconds,
      core: (user + system) / 1e6 / seconds,
    };
  },
};

export async function shutDown(): Promise<void> {
  await bus.close();
  await connection.drain();
}
