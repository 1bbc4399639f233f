// How a contract's call, which has its own retries, makes one attempt through `sendRequest2`. Not public API.
// It imports nothing at run time, so a web page can load it, and all installed copies share its symbols.
import type { RetryBudget } from '../async/retry-budget.js';
import type { BusError, Reach } from '../errors.js';
import type { Observation } from './telemetry.js';

/** The key of a `CallOwner` among the options of `sendRequest2`. */
export const OWNER = Symbol.for('ibus-nats.CallOwner');

/** With an owner, a call ends at its first failure, and has no span of its own. */
export interface CallOwner {
  /** Whether the owner's call was made before `close`, and so may still send. */
  readonly admitted: boolean;
  readonly observation: Observation | undefined;
  /** Whether the user has given no timeout, so that the bus may choose how long to wait. */
  readonly timesAreDefault: boolean;
  /** Whether the owner would rather try another instance than wait for one that the server has lost. */
  readonly movesOn: boolean;
  started(call: Failable): void;
  /** An instance has shown that it has the request. */
  taken(): void;
  /** Comes before a failure, or a 503, whose code does not tell how far the request got. */
  reached(reach: Reach): void;
}

export interface Failable {
  fail(error: BusError): void;
}

/** The key of `OwnedCalls` on a bus. */
export const OWNED_CALLS = Symbol.for('ibus-nats.OwnedCalls');

/** What a bus does for calls that wait, or retry, outside it. */
export interface OwnedCalls {
  readonly budget: RetryBudget;
  /** False once the bus takes no new calls. */
  isOpen(): boolean;
  /** Has `close` wait for a call that has no attempt under way, and fail it after the grace period. */
  add(call: Failable): void;
  delete(call: Failable): void;
}
