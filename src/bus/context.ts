import type { Paths } from '../flow/path.js';
import type { Retry } from '../transport/call-options.js';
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
  readonly retry: Retry;
  readonly ticker: Ticker;
  readonly paths: Paths;
}
