// What carries a contract's calls: the bus, or HTTP. It makes one attempt, and says how far that got.
import { ignore } from '../../async/promises.js';
import { RetryBudget } from '../../async/retry-budget.js';
import type { OwnedCalls } from '../../bus/call-owner.js';
import type { Observation } from '../../bus/telemetry.js';
import type { BusError, Reach } from '../../errors.js';
import type { Cursor } from '../cursor-types.js';
import type { RawValue } from '../raw-value.js';
import type { PreparedCall } from './prepared-call.js';

export interface Transport {
  /** Hears of the calls under way, and has the budget for their retries. */
  readonly calls: OwnedCalls;
  /** The partition that a call goes to, if the transport is the one to choose it. */
  partitionOf(call: PreparedCall): number | undefined;
  start(call: PreparedCall, terms: AttemptTerms): Attempt;
}

/** For a transport that has no `close` to wait for its calls. */
export function unwatchedCalls(): OwnedCalls {
  return { budget: new RetryBudget(), isOpen: () => true, add: ignore, delete: ignore };
}

/** What differs from one attempt to the next. */
export interface AttemptTerms {
  /** From 1. */
  readonly number: number;
  readonly headers: Readonly<Record<string, string | readonly string[]>> | undefined;
  /** The transport throws `resumeFailed()` in place of items that do not confirm it. */
  readonly cursor: Cursor | undefined;
  readonly delivered: number;
  /** The transport reads it to its end, or calls `return`. */
  readonly upload: AsyncIterableIterator<unknown> | undefined;
  /** What is left of the call's. The transport fails the attempt when it has passed. */
  readonly timeout: number;
  /** Whether it may be sent although the bus is closing. */
  readonly admitted: boolean;
  readonly observation: Observation | undefined;
  readonly listener: AttemptListener;
}

export interface AttemptListener {
  /** An instance has shown that it has the request. */
  taken(): void;
}

export interface Attempt {
  /** It fails, here or inside a stream, with a `BusError` or with the `RpcError` that it read. */
  readonly reply: Promise<Reply>;
  /** Those of the service's answer, or of its refusal. */
  readonly headers: Headers | undefined;
  /** Whether an instance had the request when the attempt ended. */
  readonly wasTaken: boolean;
  reachOf(thrown: unknown): Reach;
  cancel(error: BusError): void;
}

/** A unary method's `value`, absent if the answer is empty, or a stream's `items`. */
export interface Reply {
  readonly value?: RawValue | undefined;
  readonly items?: Items;
}

/** What one attempt at a stream brings, in order. */
export interface Items {
  /** Set if an item may be a table. It is awaited for each row of one, as the bus does for each item. */
  readonly pace?: (() => Promise<void>) | undefined;
  /** Nothing after the last. A promise says when to ask again. It throws or rejects as `Attempt.reply` does. */
  next(): Item | Checkpoint | undefined | Promise<void>;
  /** Cancels what is still to come. */
  close(): void;
}

export interface Item {
  readonly section: string;
  readonly raw: RawValue;
}

export interface Checkpoint {
  readonly checkpoint: unknown;
}
