import { invalid, show } from '../../errors.js';
import type { Cursor } from '../method.js';
import { resumeFailed } from '../rpc-error.js';
import { CURSOR_RULE, isCursor } from '../wire.js';

/** A handler that starts over, or goes back a page, at once repeats one of the first or the latest cursors. */
const FIRST_KEPT = 16;
export const LATEST_KEPT = 1024;

/** How far the application has read a stream. It remembers enough to see a handler repeat itself. */
export class Position {
  /** That of the last item delivered. */
  cursor: Cursor | undefined;
  readonly #kept: Cursor[] = [];
  #count = 0;
  #behind: ReadonlySet<Cursor> | undefined;
  #shared: Cursor | undefined;

  constructor(start: Cursor | undefined) {
    if (start === undefined) return;
    this.advance(start);
    this.#behind = new Set([start]);
  }

  /** Call just before an item is delivered. Throws if it must not be. */
  advance(cursor: unknown): void {
    if (!isCursor(cursor)) throw invalid(`an item's cursor must be ${CURSOR_RULE}, not ${show(cursor)}`);
    if (this.#behind?.has(cursor))
      throw resumeFailed(`the handler sent ${show(cursor)} again; it must go on strictly after ctx.cursor`);
    if (cursor === this.cursor) this.#shared = cursor;
    this.cursor = cursor;
    const count = this.#count++;
    this.#kept[count < FIRST_KEPT ? count : FIRST_KEPT + ((count - FIRST_KEPT) % LATEST_KEPT)] = cursor;
  }

  /** Call before the stream is called again. Throws if going on after `cursor` could skip items. */
  resume(cause: unknown): void {
    if (this.#shared !== undefined)
      throw resumeFailed(`several items have the cursor ${show(this.#shared)}, so some could be lost`, cause);
    if (this.#count > 0) this.#behind = new Set(this.#kept);
  }
}
