import { expect, test } from 'vitest';
import { startProgram } from '../support/faults.js';

test('whatever waits holds at most three times its limit', async () => {
  const program = startProgram('waiting-data', [], { execArgv: ['--expose-gc', '--max-old-space-size=64'] });
  const held = await program.message();
  expect(Object.keys(held)).toHaveLength(14);
  for (const [what, timesLimit] of Object.entries(held)) {
    expect(timesLimit, what).toBeGreaterThan(0.1);
    expect(timesLimit, what).toBeLessThan(3);
  }
}, 90_000);
