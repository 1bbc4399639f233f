// A balanced instance of queue q, for tests that kill or freeze it. It tells its parent what it does.
import { once } from 'node:events';
import { createBus } from 'ibus-nats';

const [servers, balance] = process.argv.slice(2);
const bus = await createBus({
  servers,
  queues: { q: 6 },
  onError: ({ message }) => process.send({ event: 'error', message }),
});
await bus.serve({
  queue: 'q',
  balance: JSON.parse(balance),
  onAssigned: (partition) => process.send({ event: 'assigned', partition }),
  onRevoked: (partition) => process.send({ event: 'revoked', partition }),
  async handler({ partition, epoch, signal }, sender, { resource }) {
    process.send({ event: 'started', partition, resource });
    if (resource === 'close') return new Promise(() => void bus.close({ graceMs: 0 }));
    if (resource !== 'hang') return sender.sendJson({ name: 'child', epoch: String(epoch) });
    await once(signal, 'abort');
    process.send({ event: 'aborted', partition, message: signal.reason.message });
  },
});
