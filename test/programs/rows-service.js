// An instance of a resumable stream of numbers, for tests that kill it. It stalls for good at `stallAt`.
import { createBus } from 'ibus-nats';
import { batch, defineContract, serveContract, stream } from 'ibus-nats/contract';

const [servers, stallAt] = process.argv.slice(2);
const contract = defineContract({
  queue: 'q',
  partitions: 4,
  methods: { list: stream({ cursor: (id) => id }) },
});
await serveContract(await createBus({ servers, queues: contract.queues }), contract, {
  handlers: {
    async *list(count, ctx) {
      process.send({ cursor: ctx.cursor });
      for (let id = (ctx.cursor ?? -1) + 1; id < count; id++) {
        if (id === Number(stallAt)) await new Promise(() => {});
        yield id % 2 ? id : batch([id]);
      }
    },
  },
});
process.send('ready');
