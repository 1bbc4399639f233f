// The defaults that the manual gives, where waiting for one to take effect would take too long.
import { expect, test } from 'vitest';
import { resolveBalance } from '../src/balance/options.js';
import { resolveGatewayOptions } from '../src/http/options.js';
import { resolvePostmanOptions } from '../src/postman/options.js';

test.each([true, {}])('balance: %j', (balance) => {
  expect(resolveBalance(balance, {})).toEqual({
    leaseMs: 5000,
    handoverMs: 8000,
    hookTimeoutMs: 30_000,
    bucket: 'ibus-leases',
  });
});

test('the gateway', () => {
  expect(resolveGatewayOptions({}, 'createGateway')).toMatchObject({
    prefix: '/api',
    crossSite: true,
    idleTimeout: 30_000,
    contractIdleTimeout: Infinity,
    stallTimeout: 60_000,
    timeout: Infinity,
    discardTimeout: 600_000,
  });
});

test('the Postman bridge', () => {
  expect(resolvePostmanOptions({ url: 'amqp://127.0.0.1', service: 'shop' })).toMatchObject({
    timeout: 15_000,
    prefetch: 32,
    maxBodyBytes: 8 << 20,
  });
});
