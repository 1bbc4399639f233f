import { BusError, type BusErrorCode } from '../errors.js';

export const EXITS = {
  ok: { code: 0, meaning: 'success' },
  remote: { code: 1, meaning: 'the service answered with an error' },
  usage: { code: 2, meaning: 'a bad flag, operand or file' },
  closed: { code: 3, meaning: 'no connection to NATS' },
  permission: { code: 4, meaning: 'the login or a subject was refused' },
  nobody: { code: 5, meaning: 'nobody serves the partition, or no service answered' },
  timeout: { code: 6, meaning: 'the time ran out' },
  broken: { code: 7, meaning: 'the answer broke off' },
  malformed: { code: 8, meaning: 'a packet could not be decoded' },
  tooLarge: { code: 9, meaning: 'the request or the answer is too large' },
  other: { code: 70, meaning: 'any other failure, such as a full disk' },
  SIGINT: { code: 130, meaning: 'interrupted by Ctrl-C' },
  SIGPIPE: { code: 141, meaning: 'standard output was closed' },
  SIGTERM: { code: 143, meaning: 'terminated' },
} as const;

const EXIT_BY_ERROR: Record<BusErrorCode, keyof typeof EXITS> = {
  REMOTE: 'remote',
  INVALID_ARGUMENT: 'usage',
  CLOSED: 'closed',
  PERMISSION: 'permission',
  NO_RESPONDERS: 'nobody',
  TIMEOUT: 'timeout',
  CANCELLED: 'broken',
  DATA_LOSS: 'broken',
  PEER_LOST: 'broken',
  NO_CONSUMER: 'broken',
  SLOW_CONSUMER: 'broken',
  MALFORMED: 'malformed',
  TOO_LARGE: 'tooLarge',
  ALREADY_CONSUMED: 'other',
};

/** The user asked for the command to end, so there is nothing to report. */
export class Interruption extends Error {
  override name = 'Interruption';
  readonly signal: 'SIGINT' | 'SIGTERM' | 'SIGPIPE';

  constructor(signal: Interruption['signal']) {
    super(EXITS[signal].meaning);
    this.signal = signal;
  }
}

export function exitCodeOf(error: unknown): number {
  if (error instanceof Interruption) return EXITS[error.signal].code;
  return EXITS[error instanceof BusError ? EXIT_BY_ERROR[error.code] : 'other'].code;
}
