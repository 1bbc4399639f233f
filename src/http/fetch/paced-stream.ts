import { Alarm } from '../../async/alarm.js';
import { Fifo } from '../../async/fifo.js';
import { deferred } from '../../async/promises.js';
import { Room } from '../visit/room.js';

/** A server asks for more only when it has sent a piece. Small ones let a slow client show that it is moving. */
const PIECE_BYTES = 64 * 1024;
/** A server may read ahead before it sends the head. A failure waits this long, so that it meets a body under way. */
const FAILURE_DELAY_MS = 20;

/** The body of a `Response`, written at the pace at which the server reads it. */
export class PacedStream {
  readonly readable: ReadableStream<Uint8Array>;
  /** Resolves when the server has taken all of it, or never will. */
  readonly over = deferred();
  readonly #pieces = new Fifo<Uint8Array>();
  readonly #room: Room;
  readonly #stall = new Alarm(() => this.cutOff());
  readonly #stallTimeout: number;
  readonly #onLost: () => void;
  #controller!: ReadableStreamDefaultController<Uint8Array>;
  /** `ending`: all is written. `cut`: the next read fails. `over`: the stream is closed, failed or cancelled. */
  #state: 'open' | 'ending' | 'cut' | 'over' = 'open';
  /** Whether the server takes a piece now. The first is put in before it asks, so that it leaves with the head. */
  #isWanted = true;

  /** @param onLost Hears that the client has left, or has been cut off. */
  constructor(signal: AbortSignal, stallTimeout: number, onLost: () => void) {
    this.#room = new Room(signal);
    this.#stallTimeout = stallTimeout;
    this.#onLost = onLost;
    this.readable = new ReadableStream<Uint8Array>(
      {
        start: (controller) => void (this.#controller = controller),
        pull: () => {
          this.#isWanted = true;
          this.#feed();
        },
        cancel: () => this.#lose('over'),
      },
      { highWaterMark: 0 },
    );
  }

  get isBehind(): boolean {
    return this.#pieces.length > 0;
  }

  write(bytes: Uint8Array): Promise<void> | undefined {
    if (this.#state !== 'open') return this.#room.wait();
    const wasBehind = this.isBehind;
    for (let at = 0; at < bytes.length; at += PIECE_BYTES)
      this.#pieces.push(bytes.subarray(at, at + PIECE_BYTES));
    if (!wasBehind) this.#feed();
    return this.isBehind ? this.#room.wait() : undefined;
  }

  end(): void {
    if (this.#state !== 'open') return;
    this.#state = 'ending';
    if (!this.isBehind) this.#feed();
  }

  cutOff(): void {
    if (this.#state === 'cut' || this.#state === 'over') return;
    this.#lose('cut');
    this.#feed();
  }

  #feed(): void {
    if (this.#state === 'cut') {
      const fail = (): void => this.#controller.error(new Error('the answer was cut off'));
      if (this.#isWanted) setTimeout(fail, FAILURE_DELAY_MS);
      return;
    }
    if (this.#isWanted && this.isBehind) {
      this.#isWanted = false;
      this.#controller.enqueue(this.#pieces.shift() as Uint8Array);
    }
    if (this.isBehind) return this.#stall.set(performance.now() + this.#stallTimeout);
    this.#stall.clear();
    this.#room.free();
    if (this.#state !== 'ending') return;
    this.#state = 'over';
    this.#controller.close();
    this.over.resolve();
  }

  #lose(state: 'cut' | 'over'): void {
    this.#state = state;
    this.#stall.clear();
    while (this.isBehind) this.#pieces.shift();
    this.#onLost();
    this.over.resolve();
  }
}
