// What each exchange should carry, worked out from its number alike by service and caller.
import { createHash } from 'node:crypto';
import type { BusOptions } from 'ibus-nats';

export const QUEUES = { chaos: 8, ledger: 8, watched: 8 };

export function busOptions(servers: string | undefined): BusOptions {
  return {
    servers,
    queues: QUEUES,
    limits: { windowBytes: 32 * 1024 },
    // Learning the nodes' own addresses would let a client get round the proxies that cut it off.
    connectionOptions: { ignoreClusterUpdates: true, waitOnFirstConnect: true },
  };
}

/** A small seeded generator of numbers from 0 up to 1. */
export function seeded(seed: number): () => number {
  let state = Math.imul(seed ^ 0x5bd1e995, 0x9e3779b1) || 1;
  const next = (): number => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
  for (let warmUp = 0; warmUp < 8; warmUp++) next();
  return next;
}

export interface Script {
  readonly kind: 'single' | 'stream' | 'upload' | 'large body';
  readonly count: number;
  /** Whether the handler rests now and then, so that faults find the stream open. */
  readonly leisurely: boolean;
  /** The section of the element at `index`, and its text. */
  element(index: number): { section: string; text: string };
  /** What an upload or a large body carries. */
  chunks(): Generator<Uint8Array>;
}

export function scriptOf(exchange: number): Script {
  const random = seeded(exchange);
  const draw = random();
  const kind = draw < 0.01 ? 'large body' : draw < 0.1 ? 'upload' : draw < 0.35 ? 'single' : 'stream';
  const count = kind === 'stream' ? Math.floor(random() * (draw < 0.65 ? 10 : 1500)) : 1;
  // One in fifty carries something that has to be split.
  const large = random() < 0.02 ? Math.floor(random() * count) : -1;
  const chunkCount = kind === 'large body' ? 150 : Math.floor(random() * 40);
  return {
    kind,
    count,
    leisurely: random() < 0.3,
    element: (index) => ({
      section: `s${Math.floor(index / 400)}`,
      text: `${exchange}:${index}:`.padEnd(index === large ? 1_500_000 : 60, 'x'),
    }),
    *chunks() {
      for (let index = 0; index < chunkCount; index++) yield Buffer.alloc(10_000, `${exchange}:${index}:`);
    },
  };
}

export async function digestOf(chunks: Iterable<Uint8Array> | AsyncIterable<Uint8Array>): Promise<string> {
  const hash = createHash('sha256');
  for await (const chunk of chunks) hash.update(chunk);
  return hash.digest('hex');
}
