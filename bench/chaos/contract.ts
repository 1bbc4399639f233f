import { defineContract, stream, typed, unary } from 'ibus-nats/contract';
import { QUEUES } from './script.js';

const input = typed<number>();
const key = (exchange: number): number => exchange;

export const ledger = defineContract({
  queue: 'ledger',
  partitions: QUEUES.ledger,
  methods: {
    read: unary({ input, key, output: typed<string>(), idempotent: true }),
    write: unary({ input, key, output: typed<string>() }),
    list: stream({ input, key, item: typed<{ index: number; text: string }>(), cursor: (row) => row.index }),
  },
});
