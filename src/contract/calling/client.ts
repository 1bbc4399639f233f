import type { Bus } from '../../bus/bus.js';
import { checkContract, type Contract, type MetaOf } from '../contract.js';
import { busTransport } from './bus-transport.js';
import { Caller } from './caller.js';
import type { Client, ClientOptions, MethodOptions } from './client-types.js';
import type { Transport } from './transport.js';

/**
 * Makes a typed client. It holds nothing open, so there is nothing to close.
 *
 * @example
 * const client = createClient(bus, orders, { headers: { authorization } });
 * const order = await client.get({ id: 7 });
 * for await (const order of client.list({ open: true })) save(order);
 */
export function createClient<Of extends Contract, Validate extends boolean = true>(
  bus: Bus,
  contract: Of,
  options?: ClientOptions<Validate, MetaOf<Of>>,
): Client<Of, Validate> {
  checkContract(contract);
  return clientOver(busTransport(bus, contract), contract, options);
}

export function clientOver<Of extends Contract, Validate extends boolean = true>(
  transport: Transport,
  contract: Of,
  options: ClientOptions<Validate, MetaOf<Of>> = {},
): Client<Of, Validate> {
  const caller = new Caller(transport, contract, options as ClientOptions);
  const entries = Object.entries(contract.methods).map(([name, method]) => [
    name,
    (input: unknown, options?: number | MethodOptions) =>
      method.kind === 'unary'
        ? caller.unary(name, method, input, options)
        : caller.stream(name, method, input, options),
  ]);
  return Object.fromEntries(entries) as Client<Of, Validate>;
}
