// A balanced contract, served until its parent kills it. It sends three rows of a stream and no more.
import { once } from 'node:events';
import { createBus } from 'ibus-nats';
import { defineContract, serveContract, stream } from 'ibus-nats/contract';

const [servers, balance] = process.argv.slice(2);
const rows = defineContract({ queue: 'q', methods: { list: stream({ cursor: (row) => row }) } });
await serveContract(await createBus({ servers, queues: rows.queues }), rows, {
  balance: JSON.parse(balance),
  handlers: {
    async *list(_input, { signal }) {
      yield* [1, 2, 3];
      await once(signal, 'abort');
    },
  },
});
process.send('ready');
