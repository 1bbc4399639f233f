import type { Transport } from '../transport/transport.js';
import type { Limits, Queue } from './options.js';
import type { Ticker } from '../flow/ticker.js';

/** What the parts of one bus share. */
export interface BusContext {
  readonly transport: Transport;
  readonly queues: ReadonlyMap<string, Queue>;
  readonly limits: Required<Limits>;
  readonly extended: boolean;
  readonly verbose: boolean;
  readonly ticker: Ticker;
}
