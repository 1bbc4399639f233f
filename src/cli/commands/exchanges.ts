import { defineCommand } from '../command.js';
import { cell, LISTING_FLAGS, printListing } from '../management.js';

export const exchanges = defineCommand({
  name: 'exchanges',
  summary: 'List the requests and streams that are under way',
  operands: ['[name]', '[id]'],
  flags: LISTING_FLAGS,
  examples: ['ibus exchanges orders'],
  run: (invocation) =>
    printListing(invocation, 'exchanges', {
      EXCHANGE: (row) => cell(row.id),
      PARTITION: (row) => cell(row.partition),
      WSID: (row) => cell(row.wsid),
      STATE: (row) => cell(row.state),
      AGE: (row) => seconds(row.age_ms),
      LEFT: (row) => seconds(row.remaining_ms),
      METHOD: (row) => cell(row.method),
      RESOURCE: (row) => cell(row.resource),
    }),
});

function seconds(milliseconds: unknown): string {
  return typeof milliseconds === 'number' ? `${(milliseconds / 1000).toFixed(1)}s` : '-';
}
