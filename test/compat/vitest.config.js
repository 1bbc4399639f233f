// For `npm run check:compat`, which first fills .cache.
import { defineConfig } from 'vitest/config';
import usual from '../../vitest.config.js';

export default defineConfig({
  test: {
    ...usual.test,
    include: ['test/compat/*.test.ts', '.cache/released-tests/test/*.test.ts'],
    exclude: [],
    // Some released tests race a real second, and cannot be mended. Our own copies of them get no second try.
    retry: 2,
    // One stops its service while a request may still be on its way. That try fails, and leaves this behind.
    onUnhandledError: ({ code, VITEST_TEST_PATH: path }) =>
      !(code === 'NO_RESPONDERS' && path?.endsWith('released-tests/test/stopping.test.ts')),
    // Both builds are loaded by Node itself, as in a user's program.
    server: { deps: { external: [/\/dist\//] } },
  },
});
