import { setTimeout as delay } from 'node:timers/promises';
import { startWorker, type Worker } from '../support/worker.js';
import type { Procedures, Setup } from './balance-service.js';

export type Instance = Worker<Procedures>;

const SETTLE_LIMIT_MS = 60_000;

export function startInstance(setup: Setup): Promise<Instance> {
  return startWorker(new URL('balance-service.ts', import.meta.url), [JSON.stringify(setup)]);
}

/** Resolves once the instances hold every partition once, in even shares. */
export async function settled(instances: readonly Instance[], partitions: number): Promise<void> {
  for (const limit = performance.now() + SETTLE_LIMIT_MS; performance.now() < limit; await delay(25)) {
    const shares = await Promise.all(instances.map((instance) => instance.call('partitions')));
    const [all, sizes] = [shares.flat(), shares.map((share) => share.length)];
    const even = Math.max(...sizes) - Math.min(...sizes) <= 1;
    if (even && all.length === partitions && new Set(all).size === partitions) return;
  }
  throw new Error(`the partitions did not settle within ${SETTLE_LIMIT_MS} ms`);
}
