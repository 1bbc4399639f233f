import type { ListedTest } from './listed-test.js';

/** The released tests that get three tries. They race a real clock, and a release cannot be mended. */
export const RACING: readonly ListedTest[] = [
  {
    file: '1.0/test/connection.test.ts',
    name: 'after 200 exchanges of each ending nothing is held, and the process exits: %s',
    reason: 'a burst of streams must begin within a timeout of 1 s',
  },
  {
    file: '1.0/test/reading.test.ts',
    name: '%s > the timeout ends a lively stream, and the idle timeout a stalled one',
    reason: 'a stall of 600 ms makes the lively stream idle',
  },
  {
    file: '1.0/test/stopping.test.ts',
    name: 'after the grace period, %s > streams, running handlers and the backlog all end with an error',
    reason: 'it stops its service while a request may still be on its way',
  },
];
