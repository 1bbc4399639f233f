// The process of one instance. Its parent stands in for the event log, and tells it of each new event.
import { EventEmitter } from 'node:events';
import { StatusError } from 'ibus-nats';
import { checkpoint, serveContract, type Middleware, type ServerContext } from 'ibus-nats/contract';
import { expose } from '../support/worker.js';
import { feeds, HISTORY } from './contract.js';
import { bus, meters, shutDown } from './side.js';

/** The id of each feed's latest event. */
let heads: number[] = [];
const news = new EventEmitter();
const readers = new Map<number, AbortSignal>();

async function* eventsAfter(feed: number, id: number, signal: AbortSignal): AsyncGenerator<{ id: number }> {
  readers.set(feed, signal);
  signal.addEventListener('abort', () => news.emit(String(feed)));
  for (;;) {
    while (id < heads[feed]!) yield { id: ++id };
    signal.throwIfAborted();
    await new Promise((wake) => news.once(String(feed), wake));
  }
}

const refuseExpiredTokens: Middleware<ServerContext> = ({ headers }, next) => {
  if (Number(headers.get('authorization')) < Date.now()) throw new StatusError(401, 'the token has expired');
  return next();
};

const procedures = {
  ...meters,
  shutDown,

  async serve(latest: number[]): Promise<void> {
    heads = latest;
    await serveContract(bus, feeds, {
      use: [refuseExpiredTokens],
      handlers: {
        async *fromNow(feed, { cursor, signal }) {
          const from = cursor ?? heads[feed]!;
          yield checkpoint(from);
          yield* eventsAfter(feed, from, signal);
        },
        fromHistory: (feed, { cursor, signal }) => eventsAfter(feed, cursor ?? HISTORY, signal),
      },
    });
  },

  append(toFeeds: number[]): void {
    for (const feed of toFeeds) {
      heads[feed]!++;
      news.emit(String(feed));
    }
  },

  /** The feeds that are being read here. */
  served: (): number[] => [...readers].flatMap(([feed, signal]) => (signal.aborted ? [] : feed)),
};
export type Service = typeof procedures;
expose(procedures);
