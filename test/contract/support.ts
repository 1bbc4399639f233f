import { createClient, defineContract, serveContract } from '../../src/contract/index.js';
import { openBus } from '../support/harness.js';

/** A contract on queue `q`, a service for it and a client, on a bus each. `another` starts one more instance. */
export async function openContract(
  server,
  methods,
  options,
  { client: clientOptions, host: hostOptions } = {} as never,
) {
  const contract = defineContract({ queue: 'q', partitions: 4, methods });
  const another = async (ownOptions = options) => {
    const host = await openBus({ servers: server.url, ...hostOptions });
    return { host, service: await serveContract(host, contract, ownOptions) };
  };
  const caller = await openBus({ servers: server.url });
  const client = createClient(caller, contract, clientOptions);
  const raw = (resource, request = {}) => caller.sendRequest2({ queueId: 'q', resource, ...request });
  return { contract, caller, client, raw, another, ...(options && (await another())) };
}

/** All that a stream yields, and the error that ended it, if any. */
export async function read(stream, each?) {
  const items = [];
  try {
    for await (const item of stream) {
      items.push(item);
      await each?.(item);
    }
    return { items, error: undefined };
  } catch (error) {
    return { items, error };
  }
}

export const failure = (call) =>
  call.then(
    () => Promise.reject(new Error('the call succeeded')),
    (error) => error,
  );
