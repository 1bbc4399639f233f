// One side of an endless stream on queue q, for tests that kill it.
import { createBus } from 'ibus-nats';

const [role, servers] = process.argv.slice(2);
const bus = await createBus({ servers, queues: { q: 4 } });
if (role === 'handler') {
  const handler = (_ctx, sender) => sender.sendParallelResponse2().objectSection('first', [], 0);
  await bus.serve({ queue: 'q', handler });
} else {
  await bus.sendRequest2({ queueId: 'q' }, Infinity);
}
process.send('ready');
