import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: ['test/compat'],
    testTimeout: 30_000,
    hookTimeout: 120_000,
    // Most tests wait on servers rather than compute, so a small machine can run several files.
    maxWorkers: 3,
  },
});
