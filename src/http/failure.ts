import { BusError, disclose, FAILURES, StatusError, type BusErrorCode } from '../errors.js';

/** What an HTTP client is told of an error. */
export interface Failure {
  readonly status: number;
  readonly message: string;
}

/** The bus's own texts name subjects and servers, which are not for a client to see. */
const EXPECTED: Partial<Record<BusErrorCode, string>> = {
  TIMEOUT: 'the service did not answer in time',
  NO_RESPONDERS: 'nobody serves this partition of the queue',
  CLOSED: 'the service or the gateway is shutting down',
  CANCELLED: 'the call was cancelled',
  SLOW_CONSUMER: 'the client fell too far behind a service that cannot be paused',
};

/** Errors that the operator should look into go to `report` as well. */
export function failureOf(thrown: unknown, report: (error: unknown) => void): Failure {
  if (!(thrown instanceof BusError)) return withErrorStatus(disclose(thrown, report));
  const { code, status = FAILURES[code].status, message, cause, ofRequest } = thrown;
  if (code === 'REMOTE') return withErrorStatus({ status, message });
  if (code === 'CANCELLED' && cause instanceof StatusError) return withErrorStatus(cause);
  if (ofRequest) return { status: 413, message: 'the request is larger than the service takes' };
  const expected = EXPECTED[code];
  if (!expected) report(thrown);
  return {
    status: FAILURES[code].status,
    message: expected ?? `the exchange with the service failed: ${code}`,
  };
}

function withErrorStatus({ status, message }: Failure): Failure {
  return { status: status >= 400 && status <= 599 ? status : 502, message };
}

/** The members that report a failure in the router's JSON. */
export function failureMembers({ status, message }: Failure): string {
  return `"status":${status},"errorDescription":${JSON.stringify(message)}`;
}
