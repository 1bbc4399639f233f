import { expect, test } from 'vitest';
import { tampered } from '../support/faults.js';
import { CONNECTION_KINDS, openPair, sharedServer } from '../support/harness.js';
import { outcome, range } from '../support/streams.js';

const server = sharedServer();
const SIZES = [65_536, 20_000, 10, 16_350, 16_384, 65_536, 300_000, 17_000, 131_072, 0, 65_536];
const elementAt = (index) => Buffer.alloc(SIZES[index % SIZES.length], `${index},`);
const COUNT = 200;

const cases = Object.keys(CONNECTION_KINDS).flatMap((kind) => [1, 25].map((stride) => [kind, stride]));

test.each(cases)(
  'large frames are reused and intact over %s, awaiting 1 send in %i',
  async (kind, stride) => {
    const [caller, host] = await CONNECTION_KINDS[kind](server);
    const published = [];
    tampered(host, (_subject, data) => {
      if (data.length > 20_000) published.push(data.buffer);
    });
    const { call } = await openPair([caller, host], async (_ctx, sender) => {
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
  },
);
