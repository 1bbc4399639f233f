// For `npm run check:compat`, which first fills .cache.
import { defineConfig } from 'vitest/config';
import { LEFT_OUT } from '../../dev/compat/left-out.ts';
import usual from '../../vitest.config.js';

const wholeFiles = LEFT_OUT.filter(({ name }) => name === undefined);

const project = (name, options) => ({
  test: {
    ...usual.test,
    name,
    // Every build is loaded by Node itself, as in a user's program.
    server: { deps: { external: [/\/dist\//] } },
    ...options,
  },
});

export default defineConfig({
  test: {
    projects: [
      project('peers', { include: ['test/compat/*.test.ts'], exclude: [] }),
      project('released', {
        include: ['.cache/released/*/test/**/*.test.ts'],
        exclude: ['**/test/compat', ...wholeFiles.map(({ file }) => `.cache/released/${file}`)],
        setupFiles: 'test/compat/released-setup.ts',
      }),
    ],
    // One test stops its service while a request may still be on its way. That try fails, and leaves this behind.
    onUnhandledError: ({ code, VITEST_TEST_PATH: path }) =>
      !(code === 'NO_RESPONDERS' && path?.endsWith('released/1.0/test/stopping.test.ts')),
  },
});
