import type { Source } from './sources.js';

/**
 * Writes a streamed answer. Sends keep their order whether or not you await them; awaiting is what
 * slows you to the reader's pace. They reject with `NO_CONSUMER` once the caller has gone.
 *
 * A `Uint8Array` is sent as it is, `null` and `undefined` are not sent, and any other value is sent
 * as JSON. A section without elements is never seen by the caller.
 *
 * @example
 * const out = sender.sendParallelResponse2();
 * out.startArraySection('orders', ['open']);
 * for (const order of orders) await out.sendElement('', order);
 * out.close();
 */
export interface ResultSender {
  /** Starts a section of unnamed elements. Throws `INVALID_ARGUMENT` for a type or path over its limit. */
  startArraySection(type: string, path?: readonly string[]): void;
  /** Starts a section of named elements. Throws like `startArraySection`. */
  startMapSection(type: string, path?: readonly string[]): void;
  /** Sends an element of the section started last. Outside a map, `name` is ignored. */
  sendElement(name: string, value: unknown): Promise<void>;
  /** Sends a section of one value. */
  objectSection(type: string, path: readonly string[], value: unknown): Promise<void>;
  /** Sends an array section of all that `source` yields. Later sends wait their turn behind it; an observable is subscribed to at once. */
  sendArraySection(type: string, path: readonly string[], source: Source<unknown>): Promise<void>;
  /** Sends a map section of `[name, value]` pairs, such as a `Map` or `Object.entries(…)`. */
  sendMapSection(
    type: string,
    path: readonly string[],
    entries: Source<readonly [name: string, value: unknown]>,
  ): Promise<void>;
  /** Ends the stream after the sends before it. The text of `error` reaches the caller. */
  close(error?: unknown): void;
}
