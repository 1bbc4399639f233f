import { Readable } from 'node:stream';
import moleculer, { type Context, type ServiceBroker } from 'moleculer';
import { BLOB, ECHO_TEXT, makeRow, type Contender } from '../speed/contender.js';
import { flowing, generate, rowFeeds } from './node-streams.js';

function createBroker(nodeID: string, url: string): ServiceBroker {
  return new moleculer.ServiceBroker({ nodeID, transporter: url, logger: false, validator: false });
}

export default {
  async serve(url) {
    const broker = createBroker('handler', url);
    broker.createService({
      name: 'bench',
      actions: {
        echo: ({ params }: Context<{ text: string }>) => params.text,
        rows: ({ params }: Context<{ count: number }>) => Readable.from(generate(params.count, makeRow)),
        blobs: ({ params }: Context<{ count: number }>) =>
          Readable.from(
            generate(params.count, () => BLOB),
            { objectMode: false },
          ),
      },
    });
    await broker.start();
    return url;
  },
  async connect(url) {
    const broker = createBroker('caller', url);
    await broker.start();
    await broker.waitForServices('bench', 10_000, 20);
    return {
      echo: () => broker.call('bench.echo', { text: ECHO_TEXT }),
      ...rowFeeds((count) => broker.call('bench.rows', { count })),
      blobs: flowing((count) => broker.call('bench.blobs', { count })),
    };
  },
} satisfies Contender;
