import type { RetryBudget } from '../../async/retry-budget.js';
import type { BusContext } from '../context.js';
import type { LogOpener } from '../packet-log.js';
import type { Inbox } from './inbox.js';
import type { InstanceWatch } from './instance-watch.js';
import type { PeerNotes } from './peer-notes.js';
import type { Prober } from './prober.js';

/** What the calls of one bus share. */
export interface CallingSide {
  readonly context: BusContext;
  readonly inbox: Inbox;
  readonly prober: Prober;
  readonly instances: InstanceWatch;
  readonly peers: PeerNotes;
  readonly retryBudget: RetryBudget;
  readonly openLog: LogOpener;
  /** Names an attempt to its handler. */
  nextId(): string;
  /** The part of an id that may stand in a reply subject, where others can see it. */
  tokenOf(id: string): string;
  /** Tells a handler that it may let go of an answer. */
  confirm(subject: string, id: string): void;
  callEnded(call: object): void;
}
