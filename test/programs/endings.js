// Runs 200 exchanges to each ending, and reports what is still held afterwards. Must exit by itself.
import { getEventListeners } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { createBus } from 'ibus-nats';
import { connect } from 'nats';

const [servers, mode] = process.argv.slice(2);
const options = { queues: { q: 2 }, limits: { windowBytes: 1024 }, ...JSON.parse(mode) };
const connection = await connect({ servers });
const caller = await createBus({ ...options, servers });
const host = await createBus({ ...options, connection });
const held = [];
const service = await host.serve({
  queue: 'q',
  parts: 2,
  currentPart: 1,
  async handler(_ctx, sender, { resource }) {
    if (resource === 'success') return sender.sendJson(1);
    if (resource === 'timeout') return void held.push(sender);
    const out = sender.sendParallelResponse2();
    await out.sendArraySection('rows', [], Array(resource === 'error' ? 1 : 50).keys());
    out.close(resource === 'error' ? new Error('failed') : undefined);
  },
});

const shared = new AbortController();
async function exchange(resource) {
  const request = { queueId: 'q', resource, wsid: resource === 'no responders' ? 1 : 0 };
  const timeout = resource === 'timeout' || resource === 'never read' ? 4000 : 20_000;
  try {
    const { sections } = await caller.sendRequest2(request, { timeout, signal: shared.signal });
    if (resource === 'never read') return 'ok';
    for await (const { elements } of sections ?? []) {
      for await (const element of elements) if (resource === 'cancel' && element) return 'ok';
    }
    return 'ok';
  } catch (error) {
    return error.code;
  }
}

const snapshot = () => ({
  subscriptions: connection.protocol.subscriptions.size(),
  timers: process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length,
  listeners: getEventListeners(shared.signal, 'abort').length,
});

await exchange('success');
await nextTurn();
const before = snapshot();
const outcomes = {};
for (const ending of ['success', 'stream', 'error', 'cancel', 'no responders', 'never read', 'timeout']) {
  outcomes[ending] = [...new Set(await Promise.all(Array.from({ length: 200 }, () => exchange(ending))))];
}
// Every call has ended by now. A plain handler learns of no timeout, so it answers late instead.
await Promise.all(held.map((sender) => sender.sendJson('late').catch(() => {})));
while ((await service.stats()).endpoints[0].num_requests < 1 + 6 * 200) await connection.flush();
const after = snapshot();

await Promise.all([caller.close(), host.close()]);
const subscriptionsAfterClose = connection.protocol.subscriptions.size();
await connection.close();
process.send({ before, after, outcomes, subscriptionsAfterClose }, () => process.disconnect());
