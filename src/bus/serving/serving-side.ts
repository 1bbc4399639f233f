import type { Offer } from '../../codec/offer.js';
import type { BusContext } from '../context.js';
import type { Queue } from '../options.js';
import type { ExchangeLog } from '../packet-log.js';

/** The service instance that an exchange belongs to. */
export interface ServingSide {
  readonly context: BusContext;
  readonly queue: Queue;
  /** Names it in frames and control subjects. */
  readonly instance: string;
}

/** Who is waiting for an answer, and what they can take. */
export interface ReturnAddress {
  readonly reply: string;
  /** Absent on a plain wire. */
  readonly offer: Offer | undefined;
  readonly log: ExchangeLog | undefined;
}
