// The process that reads all feeds, through one client whose only option is its token.
import { createClient } from 'ibus-nats/contract';
import { expose } from '../support/worker.js';
import { feeds, HISTORY, TOKEN_MS, type Method } from './contract.js';
import { bus, meters } from './side.js';

const client = createClient(bus, feeds, {
  headers: () => ({ authorization: String(Date.now() + TOKEN_MS) }),
});
const tally = { events: 0, skipped: 0, repeated: 0, failures: [] as string[] };

async function read(method: Method, feed: number): Promise<never> {
  let last = HISTORY;
  for await (const { id } of client[method](feed)) {
    if (id <= last) tally.repeated++;
    else {
      tally.events++;
      tally.skipped += id - last - 1;
      last = id;
    }
  }
  throw new Error('the feed ended');
}

const procedures = {
  ...meters,
  /** The feeds take the methods in turn. */
  open(count: number, methods: Method[]): void {
    for (let feed = 0; feed < count; feed++) {
      const method = methods[feed % methods.length]!;
      read(method, feed).catch((error: Error) => tally.failures.push(`${method}: ${error.message}`));
    }
  },
  tally: () => tally,
};
export type Reader = typeof procedures;
expose(procedures);
