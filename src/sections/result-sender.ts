import type { Source } from '../async/source-pump.js';
import type { Element } from './section.js';

/**
 * Writes a streamed answer. Sends keep their order whether or not you await them; awaiting is what
 * slows you to the reader's pace. They reject with `NO_CONSUMER` once the caller has gone.
 *
 * Bytes of any kind are sent as they are, an `Element` as its data, `null` and `undefined` not at
 * all, and any other value as JSON. One that JSON would empty, such as a `Map`, is refused with
 * `INVALID_ARGUMENT`. A section without elements is never seen by the caller.
 *
 * @example
 * const out = sender.sendParallelResponse2();
 * out.startArraySection('orders', ['open']);
 * for (const order of orders) await out.sendElement('', order);
 * out.close();
 */
export interface ResultSender {
  /** The largest element that both sides take. On a plain wire, its name and its section's header count too. */
  readonly maxElementBytes: number;
  /** Starts a section of unnamed elements. Throws `INVALID_ARGUMENT` for a type or path over its limit. */
  startArraySection(type: string, path?: readonly string[]): void;
  /** Starts a section of named elements. Throws like `startArraySection`. */
  startMapSection(type: string, path?: readonly string[]): void;
  /** Sends an element of the section started last. Outside a map, `name` is ignored. */
  sendElement(name: string, value: unknown): Promise<void>;
  /** Sends each value as an element of the array section started last, up to the first that is refused. */
  sendElements(values: readonly unknown[]): Promise<void>;
  /** Sends a section of one value. For `null` and `undefined` it does nothing. */
  objectSection(type: string, path: readonly string[], value: unknown): Promise<void>;
  /**
   * Sends an array section of all that `source` yields. Later sends wait their turn behind it. An
   * array, `Map` or `Set` is copied, and an observable subscribed to, at once. If the send ends
   * early, it settles once the source has been finalised, or has had three seconds for that.
   */
  sendArraySection(type: string, path: readonly string[], source: Source<unknown>): Promise<void>;
  /** Sends a map section of `[name, value]` pairs, such as a `Map` or `Object.entries(…)`, or of received elements. */
  sendMapSection(
    type: string,
    path: readonly string[],
    entries: Source<readonly [name: string, value: unknown] | Element>,
  ): Promise<void>;
  /** Ends the stream after the sends before it. The text of `error` reaches the caller. A later send is reported to `onError`. */
  close(error?: unknown): void;
}
