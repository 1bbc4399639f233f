import type { ListedTest } from './listed-test.js';

/** The released tests that get three tries. They race a real clock, and a release cannot be mended. */
export const RACING: readonly ListedTest[] = [];
