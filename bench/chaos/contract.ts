import { defineContract, stream, typed, unary } from 'ibus-nats/contract';
import { QUEUES } from './script.js';

export interface Row {
  readonly id: number;
  /** Several rows share one. */
  readonly minute: number;
  readonly text: string;
  /** How many rows came before it, counted on from `ctx.delivered`. */
  readonly position: number;
}

const input = typed<number>();
const key = (exchange: number): number => exchange;
const rows = { input, key, item: typed<Row>() };

export const ledger = defineContract({
  queue: 'ledger',
  partitions: QUEUES.ledger,
  methods: {
    read: unary({ input, key, output: typed<string>(), idempotent: true }),
    write: unary({ input, key, output: typed<string>() }),
    byId: stream({ ...rows, cursor: (row) => row.id }),
    byTuple: stream({ ...rows, cursor: (row) => [row.minute, row.id] }),
    /** The caller cannot tell that this cursor is unique, so a resume first asks for the last row again. */
    byToken: stream({ ...rows, cursor: (row) => `after-${row.id}` }),
    /** Leaves most rows out, and passes them with checkpoints. */
    scan: stream({ ...rows, cursor: (row) => [row.minute, row.id] }),
  },
});

export type Method = keyof typeof ledger.methods;

export const minuteOf = (id: number): number => Math.floor(id / 7);

/** Whether `scan` sends a row. It begins with a gap, and has long ones. */
export const isMatch = (id: number): boolean => id % 3 === 1 && id % 400 < 150;
