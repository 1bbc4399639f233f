import { Alarm } from '../../async/alarm.js';
import { Line, Room, type Place } from '../../async/line.js';

/** A handler may pass its body on to this same service, and would wait for ever for the room that it holds. */
const HOLD_MS = 1000;

interface Body {
  readonly bytes: number;
  readonly start: () => void;
  place?: Place<Body>;
  alarm?: Alarm;
}

/** Lets large bodies be received, in order, as long as together they fit a limit. */
export class BodyBudget {
  readonly #room: Room;
  readonly #waiting = new Line<Body>();
  readonly #byOwner = new Map<object, Body>();

  constructor(limit: number) {
    this.#room = new Room(limit);
  }

  /** Resolves once there is room, or on `free`. `bytes` is within the limit. */
  reserve(owner: object, bytes: number): Promise<void> {
    return new Promise((start) => {
      const body: Body = { bytes, start };
      body.place = this.#waiting.join(body);
      this.#byOwner.set(owner, body);
      this.#admit();
    });
  }

  /** The body is its handler's now. Its room is freed soon, if not by `free` before. */
  arrived(owner: object): void {
    const body = this.#byOwner.get(owner);
    if (body) (body.alarm = new Alarm(() => this.free(owner))).set(performance.now() + HOLD_MS);
  }

  /** Gives up the owner's room, or its place in line. */
  free(owner: object): void {
    const body = this.#byOwner.get(owner);
    if (!body) return;
    this.#byOwner.delete(owner);
    body.alarm?.clear();
    if (body.place?.waits) this.#waiting.leave(body.place);
    else this.#room.usedBytes -= body.bytes;
    body.start();
    this.#admit();
  }

  #admit(): void {
    for (let body = this.#waiting.first; body && this.#room.fits(body.bytes); body = this.#waiting.first) {
      this.#waiting.shift();
      this.#room.usedBytes += body.bytes;
      body.start();
    }
  }
}
