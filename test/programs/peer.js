// One side of an endless exchange on queue q, for tests that kill it: a stream, or with `wait` no answer at all.
import { createBus } from 'ibus-nats';

const [role, servers, resource] = process.argv.slice(2);
const bus = await createBus({ servers, queues: { q: 4 } });
if (role === 'handler') {
  const handler = (_ctx, sender, request) => {
    if (request.resource === 'wait') return void setImmediate(() => process.send('asked'));
    return sender.sendParallelResponse2().objectSection('first', [], 0);
  };
  await bus.serve({ queue: 'q', handler });
} else {
  await bus.sendRequest2({ queueId: 'q', resource }, Infinity);
}
process.send('ready');
