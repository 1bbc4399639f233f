// The process of the handler or the reader of one long stream.
import { setTimeout as delay } from 'node:timers/promises';
import { createBus } from 'ibus-nats';
import { expose } from '../support/worker.js';

const ELEMENT_BYTES = 4096;
/** The reader rests a millisecond after so many elements, which makes it the slower side. */
const ELEMENTS_PER_REST = 100;

const bus = await createBus({ servers: process.argv[2], queues: { bulk: 1 } });
let waitedMs = 0;

const procedures = {
  async serve(): Promise<void> {
    await bus.serve({
      queue: 'bulk',
      async handler(_ctx, sender, { wsid: count }) {
        const element = Buffer.alloc(ELEMENT_BYTES, 'm');
        const before = performance.eventLoopUtilization();
        const out = sender.sendParallelResponse2();
        out.startArraySection('bulk');
        for (let index = 0; index < count; index++) {
          element.writeUInt32LE(index);
          await out.sendElement('', element);
        }
        waitedMs = performance.eventLoopUtilization(before).idle;
        out.close();
      },
    });
  },
  async read(bytes: number): Promise<void> {
    const count = Math.ceil(bytes / ELEMENT_BYTES);
    const { sections } = await bus.sendRequest2(
      { queueId: 'bulk', wsid: count },
      { timeout: 600_000, idleTimeout: 10_000 },
    );
    let next = 0;
    for await (const section of sections ?? []) {
      for await (const { data } of section.elements) {
        const index = new DataView(data.buffer, data.byteOffset).getUint32(0, true);
        if (data.length !== ELEMENT_BYTES || index !== next) throw new Error(`element ${next} is wrong`);
        if (++next % ELEMENTS_PER_REST === 0) await delay(1);
      }
    }
    if (next !== count) throw new Error(`got ${next} of ${count} elements`);
  },
  usage: () => ({ peakMb: (process.resourceUsage().maxRSS * 1024) / 1e6, waitedMs }),
};

export type Side = typeof procedures;
expose(procedures);
