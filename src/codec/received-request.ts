/** The methods that an ibus request can carry. */
export type Method = 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';

/** Declared as a class, so that the type of `{ ...request }` drops these as the value does. */
declare class RequestViews {
  /** `header` as a standard `Headers`, in which letter case does not matter. A name that HTTP forbids is left out. */
  get headers(): Headers;
  /** The body as UTF-8 text. */
  text(): string;
  /** The body parsed as JSON. If it is not JSON, throws a `StatusError` that answers 400. */
  json<T = unknown>(): T;
}

/** A request as a handler receives it. */
export interface Request extends RequestViews {
  readonly queueId: string;
  readonly wsid: bigint;
  readonly partitionNumber: number;
  readonly method: Method;
  readonly resource: string;
  readonly header: Record<string, string[]>;
  readonly query: Record<string, string[]>;
  readonly body: Uint8Array;
  readonly attachments: Record<string, string>;
  readonly extra: Record<string, unknown>;
  /** Can be read once, and ends whole or throws. Absent if the caller sent none. */
  readonly upload?: AsyncIterable<Uint8Array>;
}
