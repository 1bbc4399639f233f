import { expect, test } from 'vitest';
import { createMemoryConnection } from '../src/testing.js';
import { tampered } from './support/faults.js';
import { openClient, openPair, sharedServer } from './support/harness.js';
import { outcome, range } from './support/streams.js';

const server = sharedServer();
const SIZES = [65_536, 20_000, 10, 16_350, 16_384, 65_536, 300_000, 17_000, 131_072, 0, 65_536];
const elementAt = (index) => Buffer.alloc(SIZES[index % SIZES.length], `${index},`);
const COUNT = 200;

const connections = {
  'a server': () => openClient(server),
  memory: () => createMemoryConnection(),
};

test.each([
  ['a server', 1],
  ['a server', 25],
  ['memory', 1],
  ['memory', 25],
])('large frames reuse memory and stay intact, over %s, awaiting one send in %i', async (where, stride) => {
  const published = [];
  const connection = tampered(await connections[where](), (_subject, data) => {
    if (data.length > 20_000) published.push(data.buffer);
  });
  const { call } = await openPair([connection, connection], async (_ctx, sender) => {
    const out = sender.sendParallelResponse2();
    out.startArraySection('blobs');
    for (const index of range(COUNT)) {
      const sent = out.sendElement('', elementAt(index));
      if (index % stride === 0) await sent;
    }
    out.close();
  });

  const { values, error } = await outcome(call(), (element) => element.data);
  expect(error).toBeUndefined();
  expect(values.map((data, index) => elementAt(index).equals(data))).toEqual(Array(COUNT).fill(true));
  expect(new Set(published).size).toBeLessThan(published.length);
});
