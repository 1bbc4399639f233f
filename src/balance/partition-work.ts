import type { BusError } from '../errors.js';

/** The requests of one partition, as a balancer steers them. They are held until `start`. */
export interface PartitionWork {
  /** Resolves once the server has the subscription, or rejects with its refusal. */
  readonly listening: Promise<void>;
  readonly busy: boolean;
  start(epoch: bigint): void;
  /** Starts the requests that were held because the lease was about to end. */
  resume(): void;
  /**
   * Aborts what has started, and holds the other requests until the next `start`.
   * Resolves once the aborted handlers have settled.
   */
  pause(reason: BusError): Promise<void>;
  /** Resolves once no more requests can come. */
  stopListening(): Promise<void>;
  /** Refuses what has not started or is still to come, and aborts the rest. */
  cutOff(reason: BusError): void;
  /** Resolves once every answer has ended and every handler has settled. */
  settled(): Promise<void>;
  close(): void;
}
