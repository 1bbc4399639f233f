// What each exchange should carry, worked out from its number alike by service and caller.

export const QUEUES = { chaos: 8 };
export const LIMITS = { windowBytes: 32 * 1024 };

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
  readonly single: boolean;
  readonly count: number;
  /** Whether the handler rests now and then, so that faults find the stream open. */
  readonly leisurely: boolean;
  /** The section of the element at `index`, and its text. */
  element(index: number): { section: string; text: string };
}

export function scriptOf(exchange: number): Script {
  const random = seeded(exchange);
  const kind = random();
  const single = kind < 0.3;
  const count = single ? 1 : Math.floor(random() * (kind < 0.6 ? 10 : 1500));
  // One in fifty carries something that has to be split.
  const large = random() < 0.02 ? Math.floor(random() * count) : -1;
  return {
    single,
    count,
    leisurely: random() < 0.3,
    element: (index) => ({
      section: `s${Math.floor(index / 400)}`,
      text: `${exchange}:${index}:`.padEnd(index === large ? 1_500_000 : 60, 'x'),
    }),
  };
}
