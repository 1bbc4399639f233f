import type { Cursor } from '../cursor-types.js';
import { CURSOR_RULE, isCursor, misfitOf } from '../cursor.js';
import { invalidInput } from '../rpc-error.js';
import { validatorOf } from '../schema.js';
import type { Route } from './served-call.js';

/** A cursor is no more to be trusted than the input. Rejects with `INVALID_INPUT`. */
export async function readCursor({ name, method }: Route, text: string): Promise<Cursor> {
  if (method.kind === 'unary' || !method.cursor)
    throw invalidInput([{ message: `${name} takes none` }], 'cursor');
  let cursor: unknown;
  try {
    cursor = JSON.parse(text);
  } catch {
    // Refused just below.
  }
  if (!isCursor(cursor)) throw invalidInput([{ message: `it must be the JSON of ${CURSOR_RULE}` }], 'cursor');
  const misfit = misfitOf(method, cursor);
  if (misfit) throw invalidInput([{ message: misfit }], 'cursor');
  const verdict = (await validatorOf(method.cursorSchema)?.validate(cursor)) ?? { value: cursor };
  if (verdict.issues) throw invalidInput(verdict.issues, 'cursor');
  return verdict.value as Cursor;
}
