import { checkFunction, checkKeys, invalid, show } from '../../errors.js';
import { CLIENT_KEYS } from '../calling/call-options.js';
import type { Client, ClientOptions } from '../calling/client-types.js';
import { clientOver } from '../calling/client.js';
import { unwatchedCalls, type Transport } from '../calling/transport.js';
import { checkContract, type Contract, type MetaOf } from '../contract.js';
import { HttpAttempt, type HttpRoute } from './attempt.js';

/** The options of `createHttpClient`. */
export interface HttpClientOptions<Validate extends boolean = boolean, Meta = unknown> extends ClientOptions<
  Validate,
  Meta
> {
  /** The gateway, up to and with its prefix, such as `https://shop.example/api`. In a page it may be relative. */
  url: string | URL;
  /** In place of the global one, such as to add `credentials: 'include'`. */
  fetch?: ((url: string, init: RequestInit) => Promise<Response>) | undefined;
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
  options: HttpClientOptions<Validate, MetaOf<Of>>,
): Client<Of, Validate> {
  checkContract(contract);
  checkKeys(options, 'the options of createHttpClient', ['url', 'fetch', ...CLIENT_KEYS]);
  const { url, fetch: send = (...given) => fetch(...given), ...rest } = options;
  checkFunction(send, 'fetch');
  const { queue } = contract;
  const base = `${prefixOf(url)}/${encodeURIComponent(queue)}`;
  return clientOver(httpTransport({ send, base, queue }), contract, rest);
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

function httpTransport(route: HttpRoute): Transport {
  return {
    calls: unwatchedCalls(),
    partitionOf: () => undefined,
    start: (call, terms) => new HttpAttempt(route, call, terms),
  };
}
