// Run by Node, Bun and Deno.
import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import process from 'node:process';
import * as ibus from 'ibus-nats';
import entryPoints from './entry-points.cjs';
import mainJob from './main-job.cjs';

const require = createRequire(import.meta.url);
for (const name of entryPoints) {
  const [imported, required] = [await import(name), require(name)];
  assert.notEqual(Object.keys(required).length, 0, name);
  for (const key of Object.keys(required))
    assert.equal(imported[key], required[key], `one ${key} in ${name}`);
}

const second = await import('second-copy');
assert.notEqual(second.BusError, ibus.BusError);
assert(new second.BusError('TIMEOUT', '') instanceof ibus.BusError);
await mainJob(
  { ...ibus, StatusError: second.StatusError, BusError: second.BusError },
  { servers: process.env.NATS_URL },
);
