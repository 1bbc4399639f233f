/** The memory that the members of one line, or of several, may take while they wait. */
export class Room {
  usedBytes = 0;
  readonly #maxBytes: number;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  fits(bytes: number): boolean {
    return this.usedBytes + bytes <= this.#maxBytes;
  }
}

/** Where a member stands. Only its line changes it. */
export interface Place<T> {
  readonly member: T;
  readonly bytes: number;
  waits: boolean;
  ahead: Place<T> | undefined;
  behind: Place<T> | undefined;
}

/**
 * A first-come line that a member may leave at any time, in constant time. Its owner decides when the
 * first one's turn has come, and asks `admits` before a member joins that could be turned away.
 */
export class Line<T> {
  length = 0;
  readonly room: Room;
  readonly #maxLength: number;
  #first: Place<T> | undefined;
  #last: Place<T> | undefined;

  constructor(room = new Room(Infinity), maxLength = Infinity) {
    this.room = room;
    this.#maxLength = maxLength;
  }

  get first(): T | undefined {
    return this.#first?.member;
  }

  admits(bytes: number): boolean {
    return this.length < this.#maxLength && this.room.fits(bytes);
  }

  join(member: T, bytes = 0): Place<T> {
    const place: Place<T> = { member, bytes, waits: true, ahead: this.#last, behind: undefined };
    if (this.#last) this.#last.behind = place;
    else this.#first = place;
    this.#last = place;
    this.length++;
    this.room.usedBytes += bytes;
    return place;
  }

  /** Does nothing for a member that has left already. */
  leave(place: Place<T>): void {
    if (!place.waits) return;
    const { ahead, behind } = place;
    if (ahead) ahead.behind = behind;
    else this.#first = behind;
    if (behind) behind.ahead = ahead;
    else this.#last = ahead;
    place.waits = false;
    place.ahead = place.behind = undefined;
    this.length--;
    this.room.usedBytes -= place.bytes;
  }

  /** Takes the first member out. */
  shift(): T | undefined {
    const place = this.#first;
    if (place) this.leave(place);
    return place?.member;
  }
}
