import type { Observable } from 'rxjs';

/**
 * An RxJS observable that is also an async iterable. It has one consumer, loses nothing if that
 * consumer comes late, and either delivers everything or errors. A slow loop, or a subscriber
 * whose own steps are slow, slows the handler. A subscriber runs in the async context that subscribed.
 */
export type Stream<T> = Observable<T> & AsyncIterable<T>;

/** One value of a section. Nothing is decoded until you ask. */
export interface Element {
  readonly section: Section;
  /** The key in a map section; `''` elsewhere. */
  readonly name: string;
  /** A view on the received message. Copy it to keep a few elements of many without their messages. */
  readonly data: Uint8Array;
  /** The data as UTF-8 text. */
  text(): string;
  /** The data parsed as JSON, or a `MALFORMED` error, also if it is not UTF-8. */
  json<T = unknown>(): T;
}

/** A run of elements within a streamed answer. An object section has exactly one, also given as `value`. */
export type Section = {
  readonly type: string;
  readonly path: readonly string[];
  readonly elements: Stream<Element>;
} & (
  | { readonly kind: 'array' | 'map'; readonly value?: undefined }
  | { readonly kind: 'object'; readonly value: Element }
);
