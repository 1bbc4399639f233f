import { openSync, writeSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { createBus } from 'ibus-nats';
import { serveContract } from 'ibus-nats/contract';
import { expose } from '../support/worker.js';
import { ledger } from './contract.js';
import { CONNECTION_OPTIONS, digestOf, LIMITS, QUEUES, scriptOf, type Script } from './script.js';

const [servers, part, journalPath = ''] = process.argv.slice(2);
const journal = openSync(journalPath, 'w');
const connectionOptions = { ...CONNECTION_OPTIONS, waitOnFirstConnect: true };
const bus = await createBus({ servers, connectionOptions, queues: QUEUES, limits: LIMITS });
const share = { parts: 2, currentPart: Number(part) };

/** Notes the run where a kill cannot undo it. */
function begin(exchange: number): Script {
  writeSync(journal, `${exchange}\n`);
  return scriptOf(exchange);
}

async function* rowsOf(script: Script, from = 0) {
  for (let index = from; index < script.count; index++) {
    yield { index, ...script.element(index) };
    if (script.leisurely && index % 100 === 0) await delay(20);
  }
}

async function answer(exchange: number): Promise<string> {
  const script = begin(exchange);
  if (script.leisurely) await delay(20);
  return script.element(0).text;
}

await bus.serve({
  queue: 'chaos',
  ...share,
  concurrency: 4,
  async handler(_ctx, sender, { wsid, body, upload }) {
    const script = begin(Number(wsid));
    if (script.kind === 'single') return sender.sendJson(script.element(0).text);
    if (script.kind !== 'stream') return sender.sendJson(await digestOf(upload ?? [body]));
    await sender.stream(async (out) => {
      let open = '';
      for await (const { section, text } of rowsOf(script)) {
        if (section !== open) out.startArraySection((open = section));
        await out.sendElement('', text);
      }
    });
  },
});
await serveContract(bus, ledger, {
  ...share,
  handlers: {
    read: answer,
    write: answer,
    list: (exchange, ctx) => rowsOf(begin(exchange), (ctx.cursor ?? -1) + 1),
  },
});
expose({});
