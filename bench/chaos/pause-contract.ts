import { defineContract, stream, typed, unary } from 'ibus-nats/contract';
import { QUEUES } from './script.js';

/** The number of the call, which is also its key. */
const input = typed<number>();
const key = (call: number): number => call;
const item = typed<{ id: number }>();

/** Calls that last until their service is told to finish them. */
export const watched = defineContract({
  queue: 'watched',
  partitions: QUEUES.watched,
  methods: {
    flow: stream({ input, key, item, cursor: (row) => row.id }),
    /** Sends one event, when it is finished. */
    feed: stream({ input, key, item, cursor: (event) => event.id }),
    work: unary({ input, key, output: item, idempotent: true }),
  },
});
