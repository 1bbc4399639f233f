import { invalid, show } from '../errors.js';
import type { Cursor } from './cursor-types.js';
import { CURSOR_RULE, isCursor } from './cursor.js';

/** A place that a handler yields without an item. */
export interface Checkpoint<Position> {
  readonly '~checkpoint': Position;
}

/** No data can pass for a checkpoint, since JSON has no symbols. Shared by all installed copies. */
const MARK = Symbol.for('ibus-nats.Checkpoint');

/**
 * Moves a stream's place without an item. If the stream breaks, it goes on after this cursor.
 *
 * @example
 * const from = ctx.cursor ?? (await log.head());
 * yield checkpoint(from);
 */
export function checkpoint<Position extends Cursor>(cursor: Position): Checkpoint<Position> {
  if (!isCursor(cursor)) throw invalid(`a checkpoint must be ${CURSOR_RULE}, not ${show(cursor)}`);
  const marked = { '~checkpoint': cursor, [MARK]: true };
  return marked;
}

/** The cursor of a checkpoint; nothing for any other value. */
export function checkpointIn(value: unknown): Cursor | undefined {
  const isCheckpoint = typeof value === 'object' && value !== null && MARK in value;
  return isCheckpoint ? (value as unknown as Checkpoint<Cursor>)['~checkpoint'] : undefined;
}
