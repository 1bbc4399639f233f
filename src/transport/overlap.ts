import { createHash } from 'node:crypto';
import type { Message } from './connection.js';

/** The messages of one subject and reply subject. */
interface Lane {
  readonly subject: string;
  /** Digests of what came through the old node. */
  readonly old: string[];
  readonly held: { readonly message: Message; readonly digest: string; repeat: boolean }[];
  /** How many of the last in `old` must also be held, and how many of the first held must be in `old`. */
  lateOnOld: number;
  earlyOnNew: number;
}

/**
 * Joins the two copies of a subscription while it is on two nodes. The old one's messages pass as they
 * come, and the new one's are held. NATS numbers nothing, so repeats are found by content: the end of the
 * one sequence is the start of the other. `both` and `ending` narrow down how long that shared part is.
 */
export class Overlap {
  /**
   * `'both'` begins once every node routes to the new subscription, and `'ending'` well before
   * the old one is given up.
   */
  stage: 'joining' | 'both' | 'ending' = 'joining';
  readonly #lanes = new Map<string, Lane>();
  readonly #arrivals: Lane['held'] = [];

  passed(message: Message): void {
    const lane = this.#laneOf(message);
    lane.old.push(digestOf(message));
    if (this.stage !== 'joining') lane.lateOnOld++;
  }

  hold(message: Message): void {
    const lane = this.#laneOf(message);
    const entry = { message, digest: digestOf(message), repeat: false };
    lane.held.push(entry);
    this.#arrivals.push(entry);
    if (this.stage !== 'ending') lane.earlyOnNew++;
  }

  /** Once the old node has sent its last: what only the new one sent, and the subjects where that is a guess. */
  resolve(): { rest: Message[]; doubtful: string[] } {
    const doubtful = [...this.#lanes.values()].filter((lane) => !markRepeats(lane));
    return {
      rest: this.#arrivals.filter(({ repeat }) => !repeat).map(({ message }) => message),
      doubtful: doubtful.map(({ subject }) => subject),
    };
  }

  #laneOf({ subject, reply = '' }: Message): Lane {
    const key = `${subject} ${reply}`;
    const lane = this.#lanes.get(key) ?? { subject, old: [], held: [], lateOnOld: 0, earlyOnNew: 0 };
    this.#lanes.set(key, lane);
    return lane;
  }
}

/** True if exactly one length of the shared part fits. Of several the shortest is taken, which loses nothing. */
function markRepeats({ old, held, lateOnOld, earlyOnNew }: Lane): boolean {
  const fits: number[] = [];
  const longest = Math.min(old.length, held.length);
  for (let length = Math.max(lateOnOld, earlyOnNew); length <= longest && fits.length < 2; length++) {
    let same = 0;
    while (same < length && old[old.length - length + same] === held[same]?.digest) same++;
    if (same === length) fits.push(length);
  }
  const [shortest] = fits;
  // None fits where several publishers share a subject, since each node interleaves them in its own way.
  const seen = new Set(shortest === undefined ? old : []);
  held.forEach((entry, index) => (entry.repeat = index < (shortest ?? 0) || seen.has(entry.digest)));
  return fits.length === 1;
}

function digestOf({ data }: Message): string {
  return createHash('sha256').update(data).digest('base64');
}
