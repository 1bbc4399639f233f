import type { Cursor } from './cursor-types.js';

/** A value as it arrived. */
export interface RawValue {
  readonly data: Uint8Array;
  text(): string;
  json(): unknown;
}

/** An item as a relay delivers it. */
export interface RelayedItem {
  readonly section: string;
  readonly raw: RawValue;
  readonly cursor: Cursor | undefined;
}
