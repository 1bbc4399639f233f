import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatRanges, parseRanges } from '../../src/balance/ranges.js';
import * as records from '../../src/balance/records.js';

// Instances of different releases share a bucket, so this file never changes.
const { queue, table, lease } = JSON.parse(
  readFileSync(new URL('../fixtures/leases-v1.json', import.meta.url), 'utf8'),
);

test('reads and writes the records of version 1', () => {
  expect([records.tableKey(queue), records.leaseKey(queue, 2)]).toEqual([table.key, lease.key]);
  expect(records.decodeTable(table.value)).toEqual({
    origin: 'Qm3xT7bLp0Za',
    partitions: 8,
    epoch: 1797794400000001,
    members: [
      { id: 'a1B2c3D4e5F6', slot: 0, leaseMs: 5000, leaving: true, holds: [0, 1, 2, 5], gets: [], ready: [] },
      {
        id: 'g7H8i9J0k1L2',
        slot: 2,
        leaseMs: 3000,
        leaving: false,
        holds: [3, 4, 6, 7],
        gets: [0, 1, 2, 5],
        ready: [0, 5],
      },
    ],
  });
  expect(records.decodeLease(lease.value)).toEqual({ id: 'g7H8i9J0k1L2', ended: false });
  expect(records.encodeTable(records.decodeTable(table.value))).toBe(table.value);
  expect(records.encodeLease(records.decodeLease(lease.value))).toBe(lease.value);
});

test('ignores members that it does not know', () => {
  const extended = table.value.replace('"slot":0', '"slot":0,"zone":"b"');
  expect(records.decodeTable(extended)).toEqual(records.decodeTable(table.value));
});

test.each([
  ['"v":1', '"v":2', /version 2, which takes a later ibus-nats/],
  ['"0-2,5"', '"0-8"', /holds is "0-8"/],
  ['"0-2,5"', '"5,0"', /holds is "5,0"/],
  ['"slot":2', '"slot":-1', /slot is -1/],
  ['{"v"', '{v', /JSON/],
])('refuses a table with %s as %s', (from, to, message) => {
  expect(() => records.decodeTable(table.value.replace(from, to))).toThrow(message);
});

test('ranges keep any set of partitions', () => {
  fc.assert(
    fc.property(fc.uniqueArray(fc.nat(40)), (partitions) => {
      expect(parseRanges(formatRanges(partitions), 41)).toEqual(partitions.toSorted((a, b) => a - b));
    }),
    { seed: 1 },
  );
});
