import { partitionOf } from '../../bus/partitions.js';
import { wsidOf } from '../key.js';
import { RpcError } from '../rpc-error.js';
import type { ServedCall } from './served-call.js';

/** How a service shares its queue. */
export interface Sharing {
  readonly partitions: number;
  /** Whether another instance may be the one that holds this partition. */
  mayBeElsewhere(partition: number): boolean;
}

/**
 * The `wsid` in whose line an ordered call waits. A caller that has chosen one keeps it; a request
 * without one gets its key's. Throws `WRONG_PARTITION` where that line may be at another instance.
 */
export function orderedWsid(call: ServedCall, sharing: Sharing): bigint {
  const { wsid } = call.request;
  const key = keyOf(call);
  if (key === undefined || (wsid !== 0n && wsid !== key)) return wsid;
  const { partitions } = sharing;
  const partition = partitionOf(key, partitions);
  if (partition === call.core.partition || !sharing.mayBeElsewhere(partition)) return key;
  throw new RpcError('WRONG_PARTITION', {
    status: 409,
    message:
      `${call.route.name} is ordered, and this call came to partition ${call.core.partition}: ` +
      `send it with wsid ${key}, which is partition ${partition} of ${partitions}`,
    data: { wsid: String(key), partition, partitions },
  });
}

/** Input that gives no key is left for validation to refuse. */
function keyOf(call: ServedCall): bigint | undefined {
  const { method } = call.route;
  try {
    return method.key && BigInt(wsidOf(method, call.input) ?? 0);
  } catch {
    return undefined;
  }
}
