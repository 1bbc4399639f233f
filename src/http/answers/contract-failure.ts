import { SHUTTING_DOWN } from '../../contract/http/wire.js';
import type { ContractMethod } from '../../contract/method.js';
import { fromStatus, isUnavailable, RpcError } from '../../contract/rpc-error.js';
import { BusError, reachOf, StatusError, type Reach } from '../../errors.js';
import { failureOf } from '../failure.js';
import { ShuttingDown } from '../visit/reception.js';

/** How a contract's call has failed, as its web caller is told. */
export interface ContractFailure {
  readonly error: RpcError;
  /** Set if the gateway itself has ended the call, because it is closing. */
  readonly cutOff: Reach | undefined;
  /** Whether a resumable stream that is called again may get past it. */
  readonly mayPass: boolean;
}

/** A failure of the bus keeps its code, with a text that is fit for strangers. */
export function contractFailureOf(
  thrown: unknown,
  method: ContractMethod | undefined,
  report: (error: unknown) => void,
): ContractFailure {
  const answered = (error: RpcError): ContractFailure => ({
    error,
    cutOff: undefined,
    mayPass: method !== undefined && isUnavailable(error, method),
  });
  if (thrown instanceof RpcError) return answered(thrown as RpcError);
  const reason = thrown instanceof BusError && thrown.code === 'CANCELLED' ? thrown.cause : thrown;
  const { status, message } = failureOf(thrown, report);
  if (reason instanceof ShuttingDown) {
    const error = new RpcError(reason.hasRun ? 'CLOSED' : SHUTTING_DOWN, { status, message });
    return { error, cutOff: reason.hasRun ? 'may have run' : 'not run', mayPass: true };
  }
  if (!(thrown instanceof BusError) || reason instanceof StatusError)
    return answered(fromStatus(status, message));
  const error = new RpcError(thrown.code, { status, message });
  return { error, cutOff: undefined, mayPass: reachOf(thrown.code) !== 'answered' };
}
