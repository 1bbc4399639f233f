import { ChurnMap } from '../async/churn-map.js';
import { Line, Room } from '../async/line.js';

export interface LineBounds {
  /** Waiting calls in one line. */
  readonly maxBacklog: number;
  /** What the waiting calls of all lines may weigh. */
  readonly maxBufferedBytes: number;
}

interface Turns {
  running: number;
  readonly waiting: Line<() => void>;
}

/** Roughly what the objects of a waiting call weigh. */
const CALL_COST = 4096;

/** A line for each key, which exists only while it is in use. */
export class KeyedLines<Key> {
  readonly #maxBacklog: number;
  readonly #room: Room;
  readonly #byKey = new ChurnMap<Key, Turns>();

  constructor({ maxBacklog, maxBufferedBytes }: LineBounds) {
    this.#maxBacklog = maxBacklog;
    this.#room = new Room(maxBufferedBytes);
  }

  /** Takes a turn if fewer than `width` calls have one. Every turn must end with `leave`. */
  enter(key: Key, width: number): boolean {
    let turns = this.#byKey.get(key);
    if (turns === undefined)
      this.#byKey.set(key, (turns = { running: 0, waiting: new Line(this.#room, this.#maxBacklog) }));
    if (turns.running >= width) return false;
    turns.running++;
    return true;
  }

  /**
   * After `enter` has said no: has `onTurn` called once the call has a turn. Returns the function
   * by which the call stops waiting, or nothing if the line is full.
   */
  join(key: Key, bytes: number, onTurn: () => void): (() => void) | undefined {
    const { waiting } = this.#byKey.get(key) as Turns;
    if (!waiting.admits(bytes + CALL_COST)) return undefined;
    const place = waiting.join(onTurn, bytes + CALL_COST);
    return () => waiting.leave(place);
  }

  leave(key: Key): void {
    const turns = this.#byKey.get(key) as Turns;
    const next = turns.waiting.shift();
    if (next) next();
    else if (--turns.running === 0) this.#byKey.delete(key);
  }
}
