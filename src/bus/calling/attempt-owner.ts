import type { ResponsePacket } from '../../codec/packet.js';
import type { BusError, Reach } from '../../errors.js';
import type { SectionAssembler } from '../../sections/section-assembler.js';
import type { Queue } from '../options.js';
import type { CallingSide } from './calling-side.js';
import type { OutgoingRequest } from './outgoing-request.js';

/** What an attempt needs of its call. */
export interface AttemptOwner<Attempt> {
  readonly side: CallingSide;
  readonly queue: Queue;
  readonly partition: number;
  readonly subject: string;
  readonly request: OutgoingRequest;
  /** When the handler should stop, on the `performance.now()` clock. */
  readonly offeredDeadline: number;
  /** Whether it gives up on a handler that is silent before its answer, rather than wait for its timeout. */
  readonly givesUpOnSilence: boolean;
  /** Whether it gives up as soon as the server has lost the handler's instance. */
  readonly movesOn: boolean;
  mayRetry(reach: Reach): boolean;
  /** An instance has claimed the request. */
  claimed(): void;
  /** From now on only this attempt counts. */
  commit(attempt: Attempt): void;
  /** Gives the application its result. */
  deliver(attempt: Attempt, answer: ResponsePacket | SectionAssembler, headers: Headers | undefined): void;
  noteProgress(): void;
  noteUploadProgress(): void;
  repaired(): void;
  /** Nobody has subscribed to the request's subject. */
  unserved(attempt: Attempt): void;
  /** @param outcome What the application gets if there is no further attempt. */
  attemptFailed(attempt: Attempt, outcome: BusError | ResponsePacket, reach: Reach): void;
  /** Ends the call from our side, and tells the handler if there is a way to. */
  fail(error: BusError): void;
  end(cause: BusError | undefined): void;
}
