// What the library is for, in any runtime: a long stream, a large element, an error, a cancel and a timeout.
const assert = require('node:assert/strict');

module.exports = async function mainJob({ createBus, BusError, StatusError }, options) {
  const bus = await createBus({ queues: { q: 1 }, limits: { windowBytes: 65_536 }, ...options });
  const large = Buffer.alloc(3 << 20, 'large');
  let cancelled;
  const left = new Promise((resolve) => (cancelled = resolve));
  const sources = {
    *rows() {
      for (let id = 0; id < 10_000; id++) yield { id };
    },
    *breaks() {
      yield large;
      throw new StatusError(409, 'taken');
    },
    *endless({ signal }) {
      signal.addEventListener('abort', () => cancelled(signal.reason.code));
      for (;;) yield 1;
    },
  };
  const handler = (ctx, sender, { resource }) =>
    sources[resource] && sender.stream((out) => out.sendArraySection('rows', [], sources[resource](ctx)));
  async function* read(resource) {
    const { sections } = await bus.sendRequest2({ queueId: 'q', resource }, Infinity);
    for await (const section of sections) yield* section.elements;
  }

  try {
    await bus.serve({ queue: 'q', handler });
    let count = 0;
    for await (const element of read('rows')) assert.equal(element.json().id, count++);
    assert.equal(count, 10_000);

    const breaks = read('breaks');
    assert(large.equals((await breaks.next()).value.data));
    await assert.rejects(breaks.next(), { code: 'REMOTE', status: 409, message: 'taken' });

    const endless = read('endless');
    await endless.next();
    await endless.return();
    assert.equal(await left, 'NO_CONSUMER');

    const late = await bus.sendRequest2({ queueId: 'q' }, 20).catch((error) => error);
    assert(late instanceof BusError);
    assert.equal(late.code, 'TIMEOUT');
  } finally {
    await bus.close();
  }
};
