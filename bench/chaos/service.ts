import { setTimeout as delay } from 'node:timers/promises';
import { createBus } from 'ibus-nats';
import { expose } from '../support/worker.js';
import { LIMITS, QUEUES, scriptOf } from './script.js';

const [servers, part] = process.argv.slice(2);
// Learning the nodes' own addresses would let a client get round the proxies that cut it off.
const connectionOptions = { ignoreClusterUpdates: true, waitOnFirstConnect: true };
const bus = await createBus({ servers, connectionOptions, queues: QUEUES, limits: LIMITS });

await bus.serve({
  queue: 'chaos',
  parts: 2,
  currentPart: Number(part),
  async handler(_ctx, sender, { wsid }) {
    const script = scriptOf(Number(wsid));
    if (script.single) return sender.sendJson(script.element(0).text);
    const out = sender.sendParallelResponse2();
    let open = '';
    for (let index = 0; index < script.count; index++) {
      const { section, text } = script.element(index);
      if (section !== open) out.startArraySection((open = section));
      await out.sendElement('', text);
      if (script.leisurely && index % 100 === 0) await delay(20);
    }
    out.close();
  },
});
expose({});
