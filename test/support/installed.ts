/** Whether tests that need `program` can run. In CI they must; elsewhere the gap is announced. */
export function canTestWith(program, found, advice) {
  if (found) return true;
  if (process.env.CI === 'true') throw new Error(`${program} is not installed, and CI needs it: ${advice}`);
  process.stderr.write(`\nSKIPPED: tests that need ${program}, which is not installed: ${advice}\n\n`);
  return false;
}
