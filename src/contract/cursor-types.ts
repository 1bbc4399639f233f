/** A place in a stream: one value, or several, as for `where (created_at, id) > ($1, $2)`. */
export type Cursor = string | number | readonly [string | number, ...(string | number)[]];
