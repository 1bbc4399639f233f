// Contracts in memory, for tests in which time matters. HTTP goes through a real gateway, without a socket.
import { afterEach, beforeEach, vi } from 'vitest';
import { createClient, createHttpClient, defineContract, serveContract } from '../../src/contract/index.js';
import { createFetchHandler } from '../../src/http/index.js';
import { openBus } from '../support/harness.js';
import { openNetwork } from '../support/network.js';

export function useFakeClock() {
  beforeEach(() => void vi.useFakeTimers());
  afterEach(() => void vi.useRealTimers());
}

export const delay = (ms, value?) => new Promise((resolve) => setTimeout(resolve, ms, value));
export const pass = (ms) => vi.advanceTimersByTimeAsync(ms);

/** Winds the clock on until `work` has settled. Gives its `value` or `error`, and how long it took. */
export async function timed(work, limitMs = 120_000) {
  const startedAt = performance.now();
  let outcome;
  const settle = (members) => (outcome = { ...members, ms: performance.now() - startedAt });
  work.then(
    (value) => settle({ value }),
    (error) => settle({ error }),
  );
  while (!outcome) {
    if (performance.now() - startedAt > limitMs) throw new Error(`it has not ended in ${limitMs} ms`);
    // In proportion to the time so far, so that long waits take few steps.
    await pass(Math.max(50, (performance.now() - startedAt) / 200));
  }
  return outcome;
}

/** A client over `'the bus'` or `'HTTP'`. Each `serve` starts an instance, which `link.cut()` kills. */
export async function openScripted(over, methods, clientOptions = {}) {
  const network = openNetwork();
  const contract = defineContract({ queue: 'q', partitions: 4, methods });
  const callerLink = network.link();
  const caller = await openBus({ connection: callerLink });
  const gateway = { handle: createFetchHandler(caller, { contracts: [contract], maxUploadBytes: 1e7 }) };
  const fetch = (url, init) => gateway.handle(new Request(url, init));
  const client =
    over === 'HTTP'
      ? createHttpClient(contract, { url: 'http://127.0.0.1/api', fetch, ...clientOptions })
      : createClient(caller, contract, clientOptions);
  async function serve(handlers, options = {}, busOptions = {}) {
    const link = network.link();
    const host = await openBus({ connection: link, ...busOptions });
    return { link, host, service: await serveContract(host, contract, { ...options, handlers }) };
  }
  return { network, contract, caller, callerLink, gateway, client, serve };
}
