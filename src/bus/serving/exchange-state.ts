/** Where the answer to a request stands. The handler and an upload can outlive it, and are tracked apart. */
export type ExchangeState =
  /** Decoded, and not yet given to its partition. */
  | 'arrived'
  /** In its partition's line. */
  | 'waiting'
  /** It has its turn, and fetches a body that did not fit into the request. */
  | 'receiving'
  /** The handler has been called, and has not answered. It may have returned. */
  | 'running'
  /** The handler has opened a stream. */
  | 'streaming'
  /** The rest of the answer is known, and waits only for credit or a connection. */
  | 'flushing'
  /** All has been published. Its frames are kept until the caller says that it has them. */
  | 'confirming'
  | 'closed';

/** An exchange may end at any step: through `flushing` if the caller is told, else straight to `closed`. */
const TRANSITIONS: Readonly<Record<ExchangeState, readonly ExchangeState[]>> = {
  arrived: ['waiting', 'receiving', 'running', 'flushing', 'closed'],
  waiting: ['receiving', 'running', 'flushing', 'closed'],
  receiving: ['running', 'flushing', 'closed'],
  running: ['streaming', 'flushing', 'closed'],
  streaming: ['flushing', 'closed'],
  // An interruption replaces what is still unsent.
  flushing: ['flushing', 'confirming', 'closed'],
  confirming: ['closed'],
  closed: [],
};

export function checkTransition(from: ExchangeState, to: ExchangeState): void {
  if (!TRANSITIONS[from].includes(to)) throw new Error(`an exchange cannot go from ${from} to ${to}`);
}

/** Whether nothing more will be published for the first time. */
export function isSent(state: ExchangeState): boolean {
  return state === 'confirming' || state === 'closed';
}

/** Whether it is too late for the handler to answer, or to add to its stream. */
export function isDecided(state: ExchangeState): boolean {
  return state === 'flushing' || isSent(state);
}
