// The process of the handler or the caller of one long stream or upload.
import { setTimeout as delay } from 'node:timers/promises';
import { createBus, type Section } from 'ibus-nats';
import { expose } from '../support/worker.js';

const ELEMENT_BYTES = 4096;
/** The reader rests a millisecond after so many elements, which makes it the slower side. */
const ELEMENTS_PER_REST = 100;

const bus = await createBus({ servers: process.argv[2], queues: { bulk: 1 } });

/** Resolves to the number of elements, having checked the number at the start of each. */
async function readSlowly(chunks: AsyncIterable<Uint8Array>): Promise<number> {
  let next = 0;
  for await (const data of chunks) {
    const index = new DataView(data.buffer, data.byteOffset).getUint32(0, true);
    if (data.length !== ELEMENT_BYTES || index !== next) throw new Error(`element ${next} is wrong`);
    if (++next % ELEMENTS_PER_REST === 0) await delay(1);
  }
  return next;
}

function* numbered(count: number): Generator<Uint8Array> {
  const element = Buffer.alloc(ELEMENT_BYTES, 'm');
  for (let index = 0; index < count; index++) {
    element.writeUInt32LE(index);
    yield element;
  }
}

async function* dataOf(sections: AsyncIterable<Section> | undefined): AsyncGenerator<Uint8Array> {
  for await (const { elements } of sections ?? []) for await (const { data } of elements) yield data;
}

const procedures = {
  async serve(): Promise<void> {
    await bus.serve({
      queue: 'bulk',
      async handler(_ctx, sender, { wsid: count, upload }) {
        if (upload) return sender.sendJson(await readSlowly(upload));
        await sender.stream((out) => out.sendArraySection('bulk', [], numbered(Number(count))));
      },
    });
  },
  async call(direction: 'stream' | 'upload', bytes: number): Promise<void> {
    const count = Math.ceil(bytes / ELEMENT_BYTES);
    const { response, sections } = await bus.sendRequest2(
      { queueId: 'bulk', wsid: count, upload: direction === 'upload' ? numbered(count) : undefined },
      { timeout: 600_000, idleTimeout: 10_000 },
    );
    const read = response ? response.json() : await readSlowly(dataOf(sections));
    if (read !== count) throw new Error(`${read} of ${count} elements were read`);
  },
  peakMb: () => (process.resourceUsage().maxRSS * 1024) / 1e6,
};

export type Side = typeof procedures;
expose(procedures);
