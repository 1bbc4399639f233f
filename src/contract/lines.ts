import { ChurnMap } from '../async/churn-map.js';
import { SignalWatch } from '../async/signal-watch.js';
import { BusError } from '../errors.js';
import { after } from './timing.js';

export interface LineBounds {
  /** Waiting calls in one line. */
  readonly maxBacklog: number;
  /** What the waiting calls of all lines may weigh. */
  readonly maxBufferedBytes: number;
}

interface Line {
  running: number;
  readonly waiting: Set<() => void>;
}

/** Roughly what the objects of a waiting call weigh. */
const CALL_COST = 4096;

/** A first-come line for each key, which exists only while it is in use. */
export class Lines<Key> {
  readonly #bounds: LineBounds;
  readonly #lines = new ChurnMap<Key, Line>();
  readonly #signals = new SignalWatch();
  #waitingBytes = 0;

  constructor(bounds: LineBounds) {
    this.#bounds = bounds;
  }

  /** Takes a turn if fewer than `width` calls have one. Every turn must end with `leave`. */
  enter(key: Key, width: number): boolean {
    let line = this.#lines.get(key);
    if (line === undefined) this.#lines.set(key, (line = { running: 0, waiting: new Set() }));
    if (line.running >= width) return false;
    line.running++;
    return true;
  }

  /**
   * After `enter` has said no: resolves with a turn, or rejects without one, with the signal's
   * reason or `TIMEOUT`. Nothing if the line is full.
   */
  wait(
    key: Key,
    bytes: number,
    signal: AbortSignal | undefined,
    timeout = Infinity,
  ): Promise<void> | undefined {
    const { waiting } = this.#lines.get(key) as Line;
    const { maxBacklog, maxBufferedBytes } = this.#bounds;
    const cost = bytes + CALL_COST;
    if (waiting.size >= maxBacklog || this.#waitingBytes + cost > maxBufferedBytes) return undefined;
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const stepOut = (): void => {
        waiting.delete(admit);
        this.#waitingBytes -= cost;
        stopTimer();
        if (signal) this.#signals.delete(signal, waiter);
      };
      const admit = (): void => (stepOut(), resolve());
      const waiter = { abort: (reason: unknown): void => (stepOut(), reject(reason)) };
      const stopTimer = after(timeout, () =>
        waiter.abort(new BusError('TIMEOUT', 'the call timed out behind earlier calls with its key')),
      );
      waiting.add(admit);
      this.#waitingBytes += cost;
      if (signal) this.#signals.add(signal, waiter);
    });
  }

  leave(key: Key): void {
    const line = this.#lines.get(key) as Line;
    const [admitNext] = line.waiting;
    if (admitNext) admitNext();
    else if (--line.running === 0) this.#lines.delete(key);
  }
}
