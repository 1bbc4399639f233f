import type { Buffer } from 'node:buffer';
import type { FrameRecord } from '../codec/frame.js';
import type { JsonRun } from '../codec/json-run.js';
import type { BusError } from '../errors.js';

/** Takes the elements of a flow, and holds them until they are read. */
export interface ElementSink {
  element(name: string, buffer: Buffer, start: number, end: number, run?: JsonRun): void;
  /** Whether elements have names at this point. */
  readonly inMap: boolean;
  /** The cost of what is unread, for which the sender gets no credit yet. */
  readonly heldBytes: number;
}

/** Where a receiver's records go, and its way back to the sender. */
export interface ReceiverPort {
  /** Set once there is one. It may be given an element directly, in place of `accept`. */
  readonly sink: ElementSink | undefined;
  readonly ended: boolean;
  accept(record: FrameRecord): void;
  /**
   * Publishes to the sender. Never throws.
   * @param mustArrive Whether it waits for a connection that is down. Nothing repeats a cancel.
   */
  notify(subject: string, message: Uint8Array, mustArrive?: boolean): void;
  /** Data has come, or the sender has been waiting for us: the flow is not idle. */
  noteProgress(): void;
  fail(error: BusError): void;
}

/** The receiving half of a flow. */
export interface FlowReceiver {
  /** Whether the sender stops when the sink's `heldBytes` grows. */
  readonly flowControlled: boolean;
  /** Whether the sender keeps its last frame until it hears that it has arrived. */
  readonly repairs: boolean;
  /** The instance that its frames name, on a wire that has frames. */
  readonly instance?: string;
  /** Where it publishes to the sender, if anywhere. */
  readonly subject: string | undefined;
  /** Whether the sender is waiting for our reader. */
  readonly holdsSender: boolean;
  /** Throws `MALFORMED`, `DATA_LOSS`, `TOO_LARGE`, or what the port does. */
  receive(message: Uint8Array): void;
  /** Lets the sender go on, as far as the reader has caught up. */
  release(): void;
  /** Tells the sender to stop, if there is a way to. */
  cancel(): void;
  /** Events from outside, each for the wires that care. */
  tick?(linkClear: boolean): void;
  connected?(): void;
  disconnected?(): void;
}
