import { BusError, callFailure, checkFunction, checkKeys, invalid, show } from '../../errors.js';
import type { Client, ClientOptions } from '../calling/client-types.js';
import { clientOver } from '../calling/client.js';
import { givenUp, type Transport, type TransportCall } from '../calling/transport.js';
import { checkContract, type Contract } from '../contract.js';
import { HttpExchange, type Fetch } from './exchange.js';
import { backOff, MAX_FAILURES, sleep } from '../timing.js';

/** The options of `createHttpClient`. */
export interface HttpClientOptions<Validate extends boolean = boolean> extends ClientOptions<Validate> {
  /** The gateway, up to and with its prefix, such as `https://shop.example/api`. In a page it may be relative. */
  url: string | URL;
  /** In place of the global one, such as to add `credentials: 'include'`. */
  fetch?: (url: string, init: RequestInit) => Promise<Response>;
}

/**
 * Makes the client of `createClient` over `fetch`, for a gateway that has this contract. A stream
 * with a cursor goes on where it broke, whether the connection, the gateway or the service died.
 *
 * @example
 * const client = createHttpClient(orders, { url: '/api' });
 * for await (const order of client.list({ open: true })) show(order);
 */
export function createHttpClient<Of extends Contract, Validate extends boolean = true>(
  contract: Of,
  options: HttpClientOptions<Validate>,
): Client<Of, Validate> {
  checkContract(contract);
  const keys = ['url', 'fetch', 'headers', 'use', 'validate', 'timeout', 'retry'];
  checkKeys(options, 'the options of createHttpClient', keys);
  const { url, fetch: send = (...given) => fetch(...given), ...rest } = options;
  checkFunction(send, 'fetch');
  return clientOver(httpTransport(send, prefixOf(url), contract.queue), contract, rest);
}

function prefixOf(url: unknown): string {
  const page = (globalThis as { location?: { href: string } }).location?.href;
  try {
    const { protocol, origin, pathname, search, username } = new URL(url as string, page);
    const isText = typeof url === 'string' || url instanceof URL;
    if (isText && /^https?:$/.test(protocol) && !search && !username)
      return origin + pathname.replace(/\/$/, '');
  } catch {
    // Refused just below.
  }
  throw invalid(`url must be a gateway's, such as http://host/api, with no query or login, not ${show(url)}`);
}

function httpTransport(send: Fetch, prefix: string, queue: string): Transport {
  const base = `${prefix}/${encodeURIComponent(queue)}`;
  return async (call) => {
    const startedAt = performance.now();
    const remaining = (): number => startedAt + call.timeout - performance.now();
    const withFacts = (error: unknown): unknown => {
      if (!(error instanceof BusError)) return error;
      const failure = callFailure(error, { queue, resource: call.name }, startedAt);
      if (givenUp.has(error)) givenUp.add(failure);
      return failure;
    };
    for (let failures = 1; ; failures++) {
      try {
        const { value, runs } = await new HttpExchange(call, remaining()).run(send, base);
        return { value, runs: runs && mapError(runs, withFacts) };
      } catch (error) {
        const pause = backOff(failures);
        if (!mayRetry(call, error) || failures >= MAX_FAILURES || pause >= remaining())
          throw withFacts(error);
        await sleep(pause, call.signal);
      }
    }
  };
}

async function* mapError<T>(source: AsyncIterable<T>, map: (error: unknown) => unknown): AsyncGenerator<T> {
  try {
    yield* source;
  } catch (error) {
    throw map(error);
  }
}

/** `fetch` does not tell whether a request that failed had been sent. */
function mayRetry({ retry, upload }: TransportCall, error: unknown): boolean {
  if (!(error instanceof BusError) || retry === false || upload !== undefined || givenUp.has(error))
    return false;
  return error.code === 'NO_RESPONDERS' || (error.code === 'PEER_LOST' && retry === 'idempotent');
}
