import { expect, test } from 'vitest';
import {
  createClient,
  defineContract,
  isDeclaredError,
  serveContract,
  unary,
} from '../../src/contract/index.js';
import { createMemoryConnection } from '../../src/testing.js';
import { openBus } from '../support/harness.js';
import { failure } from './support.js';

test("a declared error is recognised after a development server has reloaded the contract's module", async () => {
  const refusing = () => unary({ errors: { GONE: { status: 410 }, LOCKED: { status: 409 } } });
  const load = () =>
    defineContract({
      queue: 'q',
      partitions: 4,
      methods: { get: refusing(), put: refusing() },
    });
  const first = load();
  const bus = await openBus({ connection: createMemoryConnection() });
  const refuse = (_input, ctx) => Promise.reject(ctx.error('GONE'));
  await serveContract(bus, first, { handlers: { get: refuse, put: refuse } });
  const client = createClient(bus, first);

  const { get, put } = load().methods;
  const error = await failure(client.get());
  expect(isDeclaredError(error, get, 'GONE')).toBe(true);
  expect([isDeclaredError(error, get, 'LOCKED'), isDeclaredError(error, put, 'GONE')]).toEqual([
    false,
    false,
  ]);
});
