import { expect, test } from 'vitest';
import { Lease, takeoverDelay } from '../../src/balance/lease.js';

function leaseWithClock() {
  const clock = { now: 100 };
  return { clock, lease: new Lease(1000, () => clock.now) };
}

test('is held only once a write is confirmed, and counts from when that was sent', () => {
  const { clock, lease } = leaseWithClock();
  clock.now = 900;
  expect(lease.state).toBe('pending');
  lease.confirm(300);
  clock.now = 1299;
  expect(lease.state).toBe('held');
  clock.now = 1300;
  expect(lease.state).toBe('lost');
});

test('a renewal extends it, and an older confirmation does not shorten it', () => {
  const { clock, lease } = leaseWithClock();
  clock.now = 700;
  lease.confirm(600);
  lease.confirm(200);
  expect(lease.remainingMs).toBe(900);
});

test('a confirmation that comes too late revives nothing', () => {
  const { clock, lease } = leaseWithClock();
  lease.confirm(100);
  clock.now = 1100;
  lease.confirm(1050);
  expect(lease.state).toBe('lost');
});

test('one that is never confirmed is lost too', () => {
  const { clock, lease } = leaseWithClock();
  clock.now = 1100;
  expect(lease.state).toBe('lost');
});

test('an ended one stays lost', () => {
  const { lease } = leaseWithClock();
  lease.end();
  lease.confirm(100);
  expect(lease.state).toBe('lost');
});

test.each([100, 5000, 60_000])('others wait longer than a lease of %i ms, by under a second', (leaseMs) => {
  expect(takeoverDelay(leaseMs)).toBeGreaterThan(leaseMs);
  expect(takeoverDelay(leaseMs)).toBeLessThan(leaseMs + 1000);
});
