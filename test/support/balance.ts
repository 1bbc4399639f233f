import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, onTestFinished, vi } from 'vitest';
import { packagedNatsServer } from '../../dev/nats-binary.js';
import { sharedNow } from '../../dev/turn-history.js';
import { openBus } from './harness.js';

export const JETSTREAM = { config: 'jetstream { store_dir: store }' };

export const upTo = (count) => Array.from({ length: count }, (_, index) => index);
export const until = (check, timeout = 25_000) => vi.waitFor(check, { timeout, interval: 20 });

export const failure = (code, pattern) => ({ code, message: expect.stringMatching(pattern) });

/** The servers that the current test starts are new enough for a replicated bucket. */
export function useNewServer() {
  vi.stubEnv('NATS_SERVER_BIN', packagedNatsServer());
  onTestFinished(() => void vi.unstubAllEnvs());
}

let buckets = 0;

/** Balanced instances of queue `q` in this process, with a bucket of their own and a record of their turns. */
export function createFleet(server, { partitions = 6, balance = {}, ...busOptions } = {}) {
  const bucket = `test${++buckets}`;
  const queues = { q: partitions };
  const turns = [];
  let joined = 0;

  async function join({ bus: own = {}, handler = undefined, ...options } = {}) {
    const name = `instance${++joined}`;
    const where = own.connection ? {} : { servers: server.url };
    const bus = await openBus({ ...where, queues, ...busOptions, ...own });
    const service = await bus.serve({
      queue: 'q',
      balance: { bucket, ...balance },
      async handler(ctx, sender, request) {
        const turn = {
          instance: name,
          partition: ctx.partition,
          epoch: ctx.epoch,
          start: sharedNow(),
          end: Infinity,
        };
        turns.push(turn);
        try {
          await handler?.(ctx, sender, request);
          await nextTurn();
          await sender.sendJson({ name, epoch: String(ctx.epoch) });
        } finally {
          turn.end = sharedNow();
        }
      },
      ...options,
    });
    return { name, bus, service };
  }

  /** Waits until they hold every partition once, in even shares. */
  const settled = (...instances) =>
    until(() =>
      expectEven(
        instances.map(({ service }) => service.partitions),
        partitions,
      ),
    );

  async function openCaller(options = {}) {
    const bus = await openBus({ servers: server.url, queues, ...busOptions, ...options });
    const send = (wsid, resource = '') => bus.sendRequest2({ queueId: 'q', wsid, resource }, 25_000);
    const call = async (wsid, resource = '') => {
      const { response } = await send(wsid, resource);
      if (response.statusCode !== 200) throw new Error(`${response.statusCode} ${response.text()}`);
      const { name, epoch } = response.json();
      return { name, epoch: BigInt(epoch) };
    };
    return { bus, send, call };
  }

  return { bucket, turns, join, settled, openCaller };
}

export function expectEven(shares, partitions) {
  expect(shares.flat().sort((a, b) => a - b)).toEqual(upTo(partitions));
  const sizes = shares.map((share) => share.length);
  expect(Math.max(...sizes) - Math.min(...sizes)).toBeLessThanOrEqual(1);
}

/** Calls each partition until a call fails. The function returned stops that, and gives the outcomes. */
export function keepCalling(call, partitions) {
  const outcomes = { answered: 0, failures: [] };
  let running = true;
  const loops = upTo(partitions).map(async (partition) => {
    while (running && outcomes.failures.length === 0) {
      await call(partition).then(
        () => outcomes.answered++,
        (error) => outcomes.failures.push(error),
      );
    }
  });
  return async () => {
    running = false;
    await Promise.all(loops);
    return outcomes;
  };
}
