import { defineCommand } from '../command.js';
import { cell, LISTING_FLAGS, printListing } from '../management.js';

export const partitions = defineCommand({
  name: 'partitions',
  summary: 'Show the running and waiting requests of each partition',
  operands: ['[name]', '[id]'],
  flags: LISTING_FLAGS,
  examples: ['ibus partitions orders'],
  run: (invocation) =>
    printListing(invocation, 'partitions', {
      QUEUE: (row) => cell(row.queue),
      PARTITION: (row) => cell(row.partition),
      RUNNING: (row) => cell(row.running),
      BACKLOG: (row) => cell(row.backlog),
      STATE: (row) => (row.draining ? 'draining' : 'serving'),
      EPOCH: (row) => cell(row.epoch),
    }),
});
