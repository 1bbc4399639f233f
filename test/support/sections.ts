import { createMemoryConnection } from '../../src/testing.js';
import { openPair } from './harness.js';

/** A pair in memory whose handler opens a stream and calls `write(out, ctx, request)`. */
export function withStream(write, options?) {
  return openPair(
    Array(2).fill(createMemoryConnection()),
    (ctx, sender, request) => write(sender.sendParallelResponse2(), ctx, request),
    options,
  );
}

/** Blocks the thread, as synchronous work does, without using the processor. */
export function work(ms) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}
