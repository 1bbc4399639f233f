import type { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import type { Client, Feed } from '../speed/contender.js';

export function* generate<T>(count: number, make: (id: number) => T): Generator<T> {
  for (let id = 0; id < count; id++) yield make(id);
}

type Open = (count: number) => Readable | Promise<Readable>;

export function flowing<T>(open: Open): Feed<T> {
  return async (count, onItem) => finished((await open(count)).on('data', onItem));
}

/** Both ways to read rows from a library that gives a Node stream. */
export function rowFeeds(open: Open): Client {
  return {
    rows: flowing(open),
    async pulledRows(count, onRow) {
      for await (const row of await open(count)) onRow(row);
    },
  };
}
