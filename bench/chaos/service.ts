import { openSync, writeSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { createBus } from 'ibus-nats';
import { checkpoint, serveContract } from 'ibus-nats/contract';
import { expose } from '../support/worker.js';
import { isMatch, ledger, minuteOf, type Row } from './contract.js';
import { busOptions, digestOf, scriptOf, type Script } from './script.js';

const [servers, part, journalPath = ''] = process.argv.slice(2);
const journal = openSync(journalPath, 'w');
const bus = await createBus(busOptions(servers));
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

/** The rows after the one with the id `last`. */
async function* ledgerRows(exchange: number, delivered: number, last = -1): AsyncGenerator<Row> {
  for await (const { index: id, text } of rowsOf(begin(exchange), last + 1))
    yield { id, minute: minuteOf(id), text, position: delivered++ };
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
    byId: (exchange, { cursor, delivered }) => ledgerRows(exchange, delivered, cursor),
    byTuple: (exchange, { cursor, delivered }) => ledgerRows(exchange, delivered, cursor?.[1]),
    byToken: (exchange, { cursor, delivered }) =>
      ledgerRows(exchange, delivered, cursor === undefined ? -1 : Number(cursor.slice('after-'.length))),
    async *scan(exchange, { cursor, delivered }) {
      for await (const row of ledgerRows(exchange, 0, cursor?.[1])) {
        if (isMatch(row.id)) yield { ...row, position: delivered++ };
        else if (row.id % 20 === 0) yield checkpoint<[number, number]>([row.minute, row.id]);
      }
    },
  },
});
expose({});
