import { createNrpcClient, NrpcError, serveNrpc } from '../../src/nrpc/index.js';
import { Stock } from '../fixtures/nrpc/gen/depot_pb.js';
import { openBus } from './harness.js';
import { aborted } from './streams.js';

/** A client and a server for `Stock` in region `eu`, on a bus each. */
export async function openStock(where, methods, options = {} as Record<string, object>) {
  const [callerSide, hostSide] = Array.isArray(where)
    ? where.map((connection) => ({ connection }))
    : Array(2).fill({ servers: where.url });
  const caller = await openBus({ ...callerSide, ...options.caller });
  const host = await openBus({ ...hostSide, ...options.host });
  const service = await serveNrpc(host, Stock, methods, options.serve);
  const stock = createNrpcClient(caller, Stock, { params: { region: 'eu' }, ...options.client });
  return { caller, host, service, stock };
}

/** Reads a stream or awaits a reply, and gives what came with the error that ended it, if any. */
export async function collect(result, read = (item) => item) {
  const values = [];
  try {
    if (Symbol.asyncIterator in result) for await (const item of result) values.push(read(item));
    else values.push(read(await result));
    return { values, error: undefined };
  } catch (error) {
    return { values, error };
  }
}

export const serialOf = (item) => Number(item.serial);

/** A streamed method that sends one item, says so through `seen`, and then waits to be aborted. */
export function stalling(seen) {
  return async function* (_query, ctx) {
    yield { serial: 1n };
    seen.resolve(await aborted(ctx.signal));
  };
}

function failAsNamed(itemName) {
  if (itemName === 'missing') throw new NrpcError('CLIENT', 'no such item');
  if (itemName === 'broken') throw new NrpcError('SERVER', 'store <a&b> down');
  if (itemName === 'panic') throw new NrpcError('SERVER', 'boom');
  if (itemName === 'blank') throw new NrpcError('CLIENT', '');
}

/**
 * Behaves as the Go server of the recording did, but awaits `pause(signal)` where that one slept.
 * A stream waits for its cancellation after `stallAfter` items.
 */
export function recordedStock({ serial = 7n, stallAfter = Infinity, onNote = () => {}, pause } = {}) {
  return {
    async getItem({ itemName, pauseMs }, { signal }) {
      if (pauseMs > 0) await pause?.(signal);
      failAsNamed(itemName);
      return itemName ? { itemName, serial, grade: 1, tag: Uint8Array.of(0, 255) } : {};
    },
    ping() {},
    note: onNote,
    async *listItems({ itemName, count, pauseMs }, { signal }) {
      for (let sent = 0; sent < count; sent++) {
        if (sent === stallAfter) await aborted(signal);
        if (signal.aborted && itemName === 'quiet') return;
        signal.throwIfAborted();
        if (pauseMs > 0) await pause?.(signal);
        yield itemName ? { itemName, serial: BigInt(sent + 1) } : {};
      }
      failAsNamed(itemName);
    },
  };
}
