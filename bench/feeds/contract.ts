import { defineContract, stream, typed } from 'ibus-nats/contract';

/** Each feed numbers its own events from 1, and has had this many before anybody reads it. */
export const HISTORY = 5;

/** A token is the time at which it expires. */
export const TOKEN_MS = 15_000;

const feed = {
  input: typed<number>(),
  key: (number: number) => number,
  item: typed<{ id: number }>(),
  cursor: (event: { id: number }) => event.id,
};

export const feeds = defineContract({
  queue: 'feeds',
  partitions: 8,
  methods: {
    /** Starts at the latest event, and opens with a checkpoint that says so. */
    fromNow: stream(feed),
    /** Starts after `HISTORY`, and sends nothing until there is an event. */
    fromHistory: stream(feed),
  },
});

export type Method = keyof typeof feeds.methods;
