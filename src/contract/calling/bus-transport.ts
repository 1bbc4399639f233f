import type { Bus } from '../../bus/bus.js';
import type { Result } from '../../bus/result.js';
import { invalid, show } from '../../errors.js';
import type { Section, Stream } from '../../sections/section.js';
import type { Contract } from '../contract.js';
import { invalidOutput, resumeFailed, type RpcError } from '../rpc-error.js';
import {
  CURSOR_PARAMETER,
  ERROR_SECTION,
  readError,
  RESUMABLE_PARAMETER,
  RESUMED,
  TABLES_PARAMETER,
} from '../wire.js';
import type { Reply, Run, Transport, TransportCall } from './transport.js';

/** With another number of partitions, a key's calls would go to the wrong one, or to one that nobody serves. */
export function checkBus(bus: Bus, { queue, partitions }: Contract): void {
  if (typeof bus?.sendRequest2 !== 'function')
    throw invalid(`the first argument must be a bus, from await createBus(…), not ${show(bus)}`);
  const advice = "give createBus the contract's queues";
  if (!Object.hasOwn(bus.queues, queue)) throw invalid(`unknown queue ${show(queue)}; ${advice}`);
  if (bus.queues[queue] !== partitions)
    throw invalid(
      `queue ${queue} has ${bus.queues[queue]} partitions on the bus and ${partitions} in its contract; ${advice}`,
    );
}

/** @param takesTables False for a reader that needs each item as it was written. */
export function busTransport(bus: Bus, contract: Contract, takesTables = true): Transport {
  checkBus(bus, contract);
  const queueId = contract.queue;
  return (call) => {
    const pace = takesTables && call.method.kind === 'stream' ? bus.pace : undefined;
    const { name: resource, wsid, headers: header, body, upload, timeout, idleTimeout, signal, retry } = call;
    return bus
      .sendRequest2(
        {
          queueId,
          wsid,
          method: 'POST',
          resource,
          header,
          query: queryOf(call, pace !== undefined),
          body,
          upload,
        },
        { timeout, idleTimeout, signal, retry },
      )
      .then((result) => replyOf(call, result, pace));
  };
}

function queryOf({ cursor, resumable }: TransportCall, tables: boolean): Record<string, string> | undefined {
  if (cursor === undefined && !resumable && !tables) return undefined;
  return {
    ...(cursor !== undefined && { [CURSOR_PARAMETER]: JSON.stringify(cursor) }),
    ...(resumable && { [RESUMABLE_PARAMETER]: 'true' }),
    ...(tables && { [TABLES_PARAMETER]: 'true' }),
  };
}

function replyOf({ method, cursor, onHeaders }: TransportCall, result: Result, pace: Run['pace']): Reply {
  const { response, sections } = result;
  try {
    onHeaders?.(result.headers);
    if (sections && method.kind === 'unary')
      throw invalidOutput([{ message: 'the service answered a unary method with a stream' }]);
  } catch (error) {
    void sections?.[Symbol.asyncIterator]().return?.();
    throw error;
  }
  if (sections) return { runs: runsOf(sections, cursor !== undefined, pace) };
  const { statusCode } = response;
  if (statusCode < 200 || statusCode > 299) throw readError(statusCode, response.text());
  if (method.kind === 'unary') return { value: response.data.length > 0 ? response : undefined };
  throw invalidOutput([{ message: 'the service answered a stream method with a single response' }]);
}

async function* runsOf(sections: Stream<Section>, resumed: boolean, pace: Run['pace']): AsyncGenerator<Run> {
  let refusal: RpcError | undefined;
  try {
    for await (const { type, path, value, elements } of sections) {
      if (type === ERROR_SECTION && value) refusal = readError(500, value.text());
      else if (resumed && path[0] !== RESUMED) throw resumeFailed();
      else yield { section: type, items: elements, pace };
    }
  } catch (error) {
    throw refusal ?? error;
  }
  if (refusal) throw refusal;
}
