import type { ContractMethod, Cursor } from '../method.js';
import type { RawValue } from '../raw-value.js';
import type { MethodOptions } from './client-types.js';

/** One call, ready to be sent. */
export interface TransportCall {
  readonly name: string;
  readonly method: ContractMethod;
  /** The input as JSON. */
  readonly body: string | undefined;
  readonly wsid: number | bigint | undefined;
  readonly headers: Readonly<Record<string, string>> | undefined;
  /** The transport throws `resumeFailed()` in place of items that do not confirm it. */
  readonly cursor: Cursor | undefined;
  /** Whether the client will call again if the stream breaks. */
  readonly resumable: boolean;
  readonly upload: MethodOptions['upload'];
  readonly retry: NonNullable<MethodOptions['retry']>;
  readonly timeout: number;
  readonly idleTimeout: number | undefined;
  readonly signal: AbortSignal | undefined;
  /** Hears the headers of the answer, of a refusal too. */
  readonly onHeaders: ((headers: Headers) => void) | undefined;
}

/** Items of one section that follow each other. */
export interface Run {
  readonly section: string;
  readonly items: AsyncIterable<RawValue> | Iterable<RawValue>;
  /** Set if an item may be a table. It is awaited for each row of one, as the bus does for each item. */
  readonly pace?: (() => Promise<void>) | undefined;
}

/** A unary method's `value`, absent if the answer is empty, or a stream's `runs`. Leaving those cancels it. */
export interface Reply {
  readonly value?: RawValue | undefined;
  readonly runs?: AsyncIterable<Run>;
}

/**
 * Carries calls to a service, and keeps their timeouts and `retry`. It fails, before or inside a
 * stream, with a `BusError` or with the `RpcError` that it read. Resuming is the client's job.
 */
export type Transport = (call: TransportCall) => Promise<Reply>;

/** Errors that a gateway has already tried to get past, so that a client behind it does not try as long again. */
export const givenUp = new WeakSet<object>();
