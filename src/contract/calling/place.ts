import { invalid, isRecord, show } from '../../errors.js';
import type { Cursor } from '../cursor-types.js';
import { CURSOR_RULE, isCursor, misfitOf } from '../cursor.js';
import type { StreamMethod } from '../method.js';
import { resumeFailed, type RpcError } from '../rpc-error.js';

/** A cursor in a form that can be compared. */
type Key = string | number;

/** A handler that starts over, or goes back a page, at once repeats one of the first or the latest cursors. */
const FIRST_KEPT = 16;
export const LATEST_KEPT = 1024;

/**
 * How far the application has read a stream. It remembers enough to see a handler repeat itself.
 *
 * If the next item shares the last one's cursor, going on after that cursor would skip it. So unless
 * the cursor is the item's `id`, a resumed stream first *looks back*: it starts from the cursor before,
 * and expects the last item again. If anything else comes, it starts from the last cursor after all.
 */
export class Place {
  cursor: Cursor | undefined;
  /** Whether the attempt under way is yet to send the last item again. */
  looksBack = false;
  readonly #method: StreamMethod;
  readonly #kept: Key[] = [];
  #count = 0;
  #previous: Cursor | undefined;
  /** That of the last item. Absent after a checkpoint. */
  #key: Key | undefined;
  /** The last item's `id`, if it has one. */
  #id: unknown;
  /** Whether every cursor so far has held its item's id. */
  #cursorsAreIds = true;
  /** Whether the next item might have the same cursor as the last. */
  #mayBeShared = false;
  #behind: ReadonlySet<Key> | undefined;
  #shared: Key | undefined;
  #moved = false;

  constructor(method: StreamMethod, start: Cursor | undefined) {
    this.#method = method;
    this.cursor = start;
    if (start === undefined) return;
    this.#keep(keyOf(start));
    this.#behind = new Set(this.#kept);
  }

  get hasMovedToTuple(): boolean {
    return this.#moved && typeof this.cursor === 'object';
  }

  /** Where the next attempt starts. */
  get start(): Cursor | undefined {
    return this.looksBack ? this.#previous : this.cursor;
  }

  /**
   * Call just before an item is delivered. Returns false for the item that a look back expects.
   * Throws if the item must not be delivered.
   */
  advance(cursor: unknown, value: unknown): boolean {
    const key = keyOf(this.#checked(cursor));
    if (this.looksBack) {
      if (key !== this.#key) throw resumeFailed('its last item has changed');
      this.looksBack = false;
      if (idOf(value) === this.#id) return false;
      throw sharedCursor(key);
    }
    if (this.#mayBeShared && key === this.#key && this.#behind?.has(key)) throw sharedCursor(key);
    if (this.#behind?.has(key))
      throw resumeFailed(`the handler sent ${showKey(key)} again; it must go on strictly after ctx.cursor`);
    if (key === this.#key) this.#shared = key;
    this.#previous = this.cursor;
    this.cursor = typeof cursor === 'object' ? ([...(cursor as Key[])] as [Key]) : key;
    this.#key = key;
    this.#cursorsAreIds &&= identifies(this.cursor, value);
    this.#mayBeShared = !this.#cursorsAreIds;
    if (this.#mayBeShared) this.#id = idOf(value);
    this.#moved = true;
    this.#keep(key);
    return true;
  }

  /** Returns whether that has changed the place. */
  checkpoint(given: unknown): boolean {
    const cursor = this.#checked(given);
    if (this.looksBack || (this.cursor !== undefined && keyOf(cursor) === keyOf(this.cursor))) return false;
    this.cursor = cursor;
    this.#key = undefined;
    this.#mayBeShared = false;
    return (this.#moved = true);
  }

  /** Throws if going on could skip items. */
  checkResumable(cause: unknown): void {
    // Go's 64-bit ids lose digits in JSON. A look back would notice, but there is none for an id.
    if (!this.#mayBeShared && this.#moved && [this.cursor].flat().some(isUnsafeInteger))
      throw resumeFailed(
        'its cursor is a number past 2^53, which may have lost digits; send it as a string',
        cause,
      );
    if (this.#shared !== undefined) throw sharedCursor(this.#shared, cause);
  }

  /** Call before the stream is called again. */
  resume(): void {
    this.checkResumable(undefined);
    if (this.#count > 0) this.#behind = new Set(this.#kept);
    this.looksBack = this.#mayBeShared;
  }

  /** Returns whether the attempt was a look back, after which the next one is not. */
  stopLookingBack(): boolean {
    if (!this.looksBack) return false;
    this.looksBack = this.#mayBeShared = false;
    return true;
  }

  #checked(cursor: unknown): Cursor {
    if (!isCursor(cursor)) throw invalid(`an item's cursor must be ${CURSOR_RULE}, not ${show(cursor)}`);
    // Better now than at the first break, when the service would refuse it.
    const misfit = this.#moved ? undefined : misfitOf(this.#method, cursor);
    if (misfit) throw invalid(`an item's cursor does not fit its method: ${misfit}`);
    return cursor;
  }

  #keep(key: Key): void {
    const count = this.#count++;
    this.#kept[count < FIRST_KEPT ? count : FIRST_KEPT + ((count - FIRST_KEPT) % LATEST_KEPT)] = key;
  }
}

function keyOf(cursor: Cursor): Key {
  return typeof cursor === 'object' ? JSON.stringify(cursor) : cursor;
}

function sharedCursor(key: Key, cause?: unknown): RpcError {
  return resumeFailed(`several items have the cursor ${showKey(key)}, so some could be lost`, cause);
}

function idOf(value: unknown): unknown {
  return isRecord(value) && typeof value.id !== 'object' ? value.id : undefined;
}

function isUnsafeInteger(part: unknown): boolean {
  return typeof part === 'number' && Math.abs(part) > Number.MAX_SAFE_INTEGER;
}

function showKey(key: Key): string {
  return typeof key === 'string' && key.startsWith('[') ? key.slice(0, 80) : show(key);
}

/** Whether the cursor holds what is taken to name the item: its `id`, its first column, or all of it. */
function identifies(cursor: Cursor, value: unknown): boolean {
  const id = isRecord(value) ? value.id : Array.isArray(value) ? (value[0] as unknown) : value;
  return typeof cursor === 'object' ? cursor.includes(id as Key) : cursor === id;
}
