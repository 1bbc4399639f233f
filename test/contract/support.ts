import { once } from 'node:events';
import { createServer } from 'node:http';
import { onTestFinished, test } from 'vitest';
import { createClient, createHttpClient, defineContract, serveContract } from '../../src/contract/index.js';
import { createGateway } from '../../src/http/index.js';
import { openBus } from '../support/harness.js';

/** How the `client` of `openContract` travels. over-http.test.ts changes it, and then loads the other suites. */
export const transport = { isHttp: false };

/** A test of what a gateway cannot show. Say why beside it. */
export const busTest = () => test.skipIf(transport.isHttp);

/** Headers as an object, less those that HTTP adds. */
export function ownHeaders(headers) {
  const isOwn = ([name]) => !transport.isHttp || /^(authorization|total|x-(?!accel|content))/.test(name);
  return Object.fromEntries([...headers].filter(isOwn));
}

async function httpClient(bus, contract, options) {
  const gateway = createGateway(bus, { contracts: [contract], maxBodyBytes: 1e8, maxUploadBytes: 1e8 });
  const server = createServer(gateway).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return createHttpClient(contract, { url: `http://127.0.0.1:${server.address().port}/api`, ...options });
}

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
  const client = await (transport.isHttp ? httpClient : createClient)(caller, contract, clientOptions);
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
