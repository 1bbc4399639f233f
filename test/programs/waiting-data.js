// Fills each place where a stream's data can wait, and reports what it then holds, in times its limit.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { NEVER, Subject } from 'rxjs';
import { SectionAssembler } from '../../dist/sections/section-assembler.js';
import { SectionWriter } from '../../dist/sections/section-writer.js';
import { SendGuard } from '../../dist/sections/send-guard.js';

const LIMIT = 1 << 20;
const RECORD_COST = 64;

async function used() {
  for (let round = 0; round < 2; round++) await nextTurn().then(() => globalThis.gc());
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** Sends behind a source that never ends, until the writer refuses; then `extra` more, as a loop without `await` does. */
function waitingSends(prepare, extra = 0) {
  return async () => {
    let full = false;
    const sink = { section() {}, element() {}, full: false, queuedBytes: 0 };
    const guard = new SendGuard((error) => Promise.reject(error));
    const out = new SectionWriter(sink, {
      guard,
      maxBufferedBytes: LIMIT,
      streamBroke: () => (full = true),
      streamClosed() {},
      review() {},
      report() {},
    });
    out.sendArraySection('never', [], NEVER);
    const send = prepare(out);
    let last;
    for (let n = 0, sent; !full; sent = send(n++)) last = sent;
    const bytes = await used();
    out.stop(new Error('too much'));
    for (let n = 0; n < extra; n++) send(n);
    await last.catch(() => {});
    return bytes;
  };
}

/** Receives what a window of the limit's size allows. `receive` returns what the wire charges. */
function unread(receive, { skipped = false } = {}) {
  return async () => {
    const options = { maxBufferedBytes: LIMIT, flowControlled: true, onRelease() {}, onAbandon() {} };
    const assembler = new SectionAssembler(options);
    const sections = [];
    if (skipped) assembler.sections.subscribe((section) => sections.push(section));
    assembler.section({ kind: 'map', type: 'rows', path: [], name: '', data: Buffer.alloc(1) });
    for (let n = 0, cost = 0; cost < LIMIT * 0.98; n++) {
      cost += receive(assembler, n) + RECORD_COST;
      if (n % 1000 === 0) await nextTurn();
    }
    const bytes = await used();
    assembler.end(sections.length === Number(skipped) ? undefined : new Error('unexpected sections'));
    return bytes;
  };
}

/** A message among others in what a socket read. */
let chunk;
function message(n, size, perChunk) {
  if (n % perChunk === 0) chunk = Buffer.allocUnsafeSlow(16_384);
  return chunk.subarray(0, size);
}

const element = (size, perChunk) => (assembler, n) => {
  assembler.element('', message(n, size, perChunk), 0, size);
  return size;
};
const section = (header) => (assembler, n) => {
  const { type, path } = header(n);
  assembler.section({ kind: 'object', type, path, name: '', data: message(n, 1, 500) });
  return 3 + type.length + path.length + path.join('').length;
};

const CASES = {
  'small sends': waitingSends((out) => (n) => out.sendElement('', n), 300_000),
  'small sends of bytes': waitingSends((out) => () => out.sendElement('', Buffer.alloc(1))),
  'named sends': waitingSends((out) => (out.startMapSection('m'), (n) => out.sendElement(`${n}`, n))),
  'wide text': waitingSends((out) => (n) => out.sendElement('', 'я'.repeat(500) + n)),
  'object sections': waitingSends((out) => (n) => out.objectSection('o', [`${n}`, `a${n}`], n)),
  'short arrays': waitingSends((out) => (n) => out.sendArraySection('a', [], [n]), 50_000),
  pages: waitingSends(
    (out) => (n) =>
      out.sendArraySection(
        'a',
        [],
        Array.from({ length: 100 }, () => ({ n })),
      ),
  ),
  observables: waitingSends((out) => () => out.sendArraySection('a', [], new Subject())),
  'tiny elements, each a message': unread(element(1, 400)),
  'elements among other traffic': unread(element(300, 2)),
  'elements that fill half of what was read': unread(element(4200, 2)),
  'a skipped section': unread(element(1, 20), { skipped: true }),
  'tiny sections': unread(section(() => ({ type: '', path: [] }))),
  'sections with paths': unread(section((n) => ({ type: 'order', path: ['of', `${n}`] }))),
};

const held = {};
for (const [what, fill] of Object.entries(CASES)) {
  const before = await used();
  held[what] = ((await fill()) - before) / LIMIT;
}
process.send(held, () => process.disconnect());
