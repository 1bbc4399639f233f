import { BusError, callFailure, disclose, invalid, show } from '../errors.js';

const STATUS = { CLIENT: 400, SERVER: 500, SERVERTOOBUSY: 503 };

/**
 * An error on the nRPC wire: what a method throws to answer with it, and what its caller gets.
 * It is a `BusError` with the code `REMOTE`, and a `status` of 400, 500 or 503 by its type.
 *
 * @example
 * throw new NrpcError('CLIENT', 'no such item');
 */
export class NrpcError extends BusError {
  override name = 'NrpcError';
  /** Who is at fault. `SERVERTOOBUSY` says that the request was not run. */
  readonly type: 'CLIENT' | 'SERVER' | 'SERVERTOOBUSY';

  constructor(type: NrpcError['type'], message: string, options?: { cause?: unknown }) {
    if (!Object.hasOwn(STATUS, type))
      throw invalid(
        `the type of an NrpcError is one of ${Object.keys(STATUS).join(', ')}, not ${show(type)}`,
      );
    super('REMOTE', message, { ...options, status: STATUS[type] });
    this.type = type;
  }
}

/** `error` as the failure of the call to `subject`. An `NrpcError` is that call's own, and keeps its class. */
export function failureOf(error: BusError, subject: string, startedAt: number): BusError {
  const failure = callFailure(error, { subject }, startedAt);
  return error instanceof NrpcError
    ? Object.assign(error, { subject, elapsedMs: failure.elapsedMs })
    : failure;
}

/** What a caller may see of something that a method threw. The rest goes to `report`. */
export function discloseAsNrpc(thrown: unknown, report: (error: unknown) => void): NrpcError {
  if (thrown instanceof NrpcError) return thrown;
  const { status, message } = disclose(thrown, report);
  if (status === 429 || status === 503) return new NrpcError('SERVERTOOBUSY', message);
  return new NrpcError(status >= 400 && status < 500 ? 'CLIENT' : 'SERVER', message);
}
