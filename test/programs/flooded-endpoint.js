// Sends an endpoint far more than it can handle, and reports which error codes its replies had.
import { setImmediate as turn } from 'node:timers/promises';
import { createBus } from 'ibus-nats';
import { createMemoryConnection } from 'ibus-nats/testing';

const connection = createMemoryConnection();
const bus = await createBus({ connection, queues: {}, limits: { maxBufferedBytes: 1 << 20 } });
const service = await bus.addService({ name: 'slow', version: '1.0.0' });
let first = true;
await service.addEndpoint('slow', (message) => {
  for (const end = performance.now() + (first ? 60 : 2); performance.now() < end;);
  first = false;
  message.respond();
});

const codes = new Set();
connection.subscribe('reply', {
  callback: (_error, { headers }) => codes.add(headers?.get('Nats-Service-Error-Code') ?? ''),
});
for (let round = 0; round < 20; round++) {
  for (let count = 0; count < 5000; count++)
    connection.publish('slow', Uint8Array.of(1), { reply: count % 100 === 0 ? 'reply' : '' });
  await turn();
}
process.send({ codes: [...codes].sort() }, () => process.exit());
