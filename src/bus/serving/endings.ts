// The ways in which an exchange can end, as data. `Exchange` carries them out, in one place.
import type { Failure } from '../../codec/frame.js';
import { BusError, type StatusError } from '../../errors.js';
import type { Reply } from './answer-wire.js';
import { describeErrorResponse, remoteFailure } from './responses.js';

export interface Ending {
  /** What the caller gets last: a response, the close of its stream, a failure in place of either, or nothing. */
  readonly last: Reply | 'close' | 'refusal' | 'nothing';
  /** What went wrong, for traces. */
  readonly error?: unknown;
  /** What the caller is told of that, or would have been. */
  readonly failure?: Failure | undefined;
  /** Set if the handler should stop. */
  readonly abort?: BusError | undefined;
}

export function responded(reply: Reply, error?: unknown, abort?: BusError): Ending {
  const { response } = reply;
  const failure = response.statusCode >= 400 ? remoteFailure(describeErrorResponse(response)) : undefined;
  return { last: reply, error, failure, abort };
}

/** The handler has closed its stream, with `error` unless that is `undefined`. */
export function closed(error: unknown): Ending {
  return { last: 'close', error, failure: error === undefined ? undefined : remoteFailure(error) };
}

/** @param shown What the caller may see of `thrown`. */
export function threwInStream(thrown: unknown, shown: StatusError): Ending {
  const error = thrown ?? shown;
  return {
    last: 'close',
    error,
    failure: remoteFailure(shown === thrown ? shown : shown.message),
    abort: new BusError('CLOSED', 'the stream has been closed with an error', { cause: error }),
  };
}

/** Something other than the handler has ended it. */
export function broken(reason: BusError, last: 'close' | 'refusal' | 'nothing'): Ending {
  return { last, error: reason, failure: reason, abort: reason };
}
