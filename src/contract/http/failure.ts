// Reads what a gateway, or something in front of it, says in place of an answer.
import { BusError, FAILURES, type BusErrorCode, type Reach } from '../../errors.js';
import { foreignErrors } from '../calling/answers.js';
import type { ContractMethod } from '../method.js';
import { fromStatus, type RpcError } from '../rpc-error.js';
import { parseError } from '../wire.js';
import { SHUTTING_DOWN, type AttemptReport } from './wire.js';

export interface GatewayFailure extends Partial<AttemptReport> {
  readonly error: BusError | RpcError;
  readonly reach: Reach;
}

/** @param status Absent for an error within a stream. */
export function readFailure(
  method: ContractMethod,
  status: number | undefined,
  text: string,
): GatewayFailure {
  // A gateway always writes the status into the error too.
  const error = parseError(0, text);
  if (!error) return fromProxy(fromStatus(status ?? 500, text));
  // An older gateway says neither: it has retried by itself whatever it reports, unless it is closing.
  const { reach, wasTaken } = JSON.parse(text) as Partial<AttemptReport>;
  const { code, message } = error;
  if (code in method.errors) return { error, reach: reach ?? 'answered', wasTaken };
  if (code === SHUTTING_DOWN)
    return { error: new BusError('NO_RESPONDERS', message), reach: reach ?? 'not run', wasTaken };
  if (code === 'CLOSED')
    return { error: new BusError('PEER_LOST', message), reach: reach ?? 'may have run', wasTaken };
  const isOfTheWay = Object.hasOwn(FAILURES, code) && FAILURES[code as BusErrorCode].status === error.status;
  return {
    error: isOfTheWay ? new BusError(code as BusErrorCode, message) : error,
    reach: reach ?? 'answered',
    wasTaken,
  };
}

function fromProxy(error: RpcError): GatewayFailure {
  foreignErrors.add(error);
  if (error.status < 502 || error.status > 504) return { error, reach: 'answered' };
  const message = `a proxy answered ${error.status} in place of the gateway`;
  return {
    error: new BusError('PEER_LOST', message, { cause: error }),
    reach: 'may have run',
    wasTaken: false,
  };
}
