// How much may be in flight to one peer.
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Path } from '../../src/flow/path.js';

const FRAME_BYTES = 1024;

beforeEach(() => void vi.useFakeTimers({ toFake: ['performance'] }));
afterEach(() => void vi.useRealTimers());

/** The bytes that a path admits without a receipt, once its window has stopped growing. */
function settledWindow(roundTripMs) {
  const path = new Path();
  for (let receipts = 0; receipts < 100; receipts++) {
    const askedAt = performance.now();
    vi.advanceTimersByTime(roundTripMs);
    path.measure(askedAt);
  }
  const flow = { pump() {} };
  let bytes = 0;
  while (path.admits(flow)) bytes = path.publish(FRAME_BYTES).offset;
  return bytes;
}

test('a link without delay has 1 MiB in flight', () => {
  expect(settledWindow(0)).toBe(1 << 20);
});

test.each([200, 5000])('a round trip of %i ms has 16 MiB in flight, and no more', (roundTripMs) => {
  expect(settledWindow(roundTripMs)).toBe(16 << 20);
});
