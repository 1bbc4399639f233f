import type { Bus } from '../../bus/bus.js';
import { partitionsOfPart } from '../../bus/partitions.js';
import type { QueueService, ServeOptions } from '../../bus/serving/serve.js';
import { checkFunction, checkInteger, checkKeys, invalid, isRecord, show } from '../../errors.js';
import { checkBus } from '../calling/bus-transport.js';
import { checkContract, type Contract } from '../contract.js';
import { checkMiddleware } from '../middleware.js';
import { METHODS_METADATA } from '../wire.js';
import type { Sharing } from './order.js';
import { Router } from './router.js';
import type { Route } from './served-call.js';
import type { ServeContractOptions } from './server-types.js';

/**
 * Serves a contract. A handler's `ctx.error` or `StatusError` reaches the caller; any other throw
 * becomes a bare 500 and goes to the bus's `onError`.
 *
 * @example
 * await serveContract(bus, orders, {
 *   handlers: {
 *     get: ({ id }) => db.find(id),
 *     list: (filter, ctx) => db.ordersAfter(ctx.cursor, filter),
 *   },
 * });
 */
export function serveContract<Of extends Contract, State = undefined>(
  bus: Bus,
  contract: Of,
  options: ServeContractOptions<Of, State>,
): Promise<QueueService>;
export async function serveContract(
  bus: Bus,
  contract: Contract,
  options: ServeContractOptions<Contract, unknown>,
): Promise<QueueService> {
  checkContract(contract);
  checkBus(bus, contract);
  if (typeof options !== 'object' || options === null)
    throw invalid(`the options must be an object, not ${show(options)}`);
  const {
    handlers,
    limits = {},
    state,
    use,
    concurrency = Infinity,
    maxInputBytes = Infinity,
    ...rest
  } = options;
  if ('queue' in rest || 'handler' in rest)
    throw invalid('serveContract takes handlers, and its queue from the contract');
  if (state !== undefined) checkFunction(state, 'state');
  const routes = routesOf(contract, handlers, limits, bus.pace);
  if (maxInputBytes !== Infinity) checkInteger(maxInputBytes, 'maxInputBytes', 0);
  const router = new Router({
    routes,
    state,
    use: checkMiddleware(use),
    bounds: bus.limits,
    maxInputBytes,
    sharing: sharingOf(contract, rest),
  });
  const kinds = Object.entries(contract.methods).map(([name, { kind }]) => [name, kind]);

  const service = await bus.serve({
    ...rest,
    concurrency,
    ...(rest.balance && router.handOver.hooks(rest)),
    queue: contract.queue,
    metadata: { ...rest.metadata, [METHODS_METADATA]: JSON.stringify(Object.fromEntries(kinds)) },
    handler: (ctx, sender, request) => router.handle(ctx, sender, request),
  });
  // A balanced service gives up its partitions one by one as it stops.
  if (!rest.balance) void service.stopping.then(() => router.handOver.stopping());
  return service;
}

function sharingOf(
  { partitions }: Contract,
  { balance, parts, currentPart }: Pick<ServeOptions, 'balance' | 'parts' | 'currentPart'>,
): Sharing {
  const fixed = new Set(balance ? [] : partitionsOfPart(partitions, parts, currentPart));
  return { partitions, mayBeElsewhere: (partition) => !fixed.has(partition) };
}

function routesOf(
  { methods }: Contract,
  handlers: Readonly<Record<string, unknown>>,
  limits: Readonly<Record<string, number | undefined>>,
  pace: Route['pace'],
): Map<string, Route> {
  const names = Object.keys(methods);
  if (!isRecord(handlers)) throw invalid(`handlers must be an object, not ${show(handlers)}`);
  checkKeys(limits, 'limits', names);
  const routes = new Map<string, Route>();
  for (const [name, method] of Object.entries(methods)) {
    const handler = handlers[name] as Route['handler'];
    checkFunction(handler, `handlers.${name}`);
    const limit = limits[name] ?? Infinity;
    if (limit !== Infinity) checkInteger(limit, `limits.${name}`, 1);
    routes.set(name, { name, method, handler: handler.bind(handlers), limit, pace });
  }
  // An instance of a class has members of its own besides.
  if (Object.getPrototypeOf(handlers) === Object.prototype) checkKeys(handlers, 'handlers', names);
  return routes;
}
