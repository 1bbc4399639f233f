import type { DescService } from '@bufbuild/protobuf';
import type { Bus } from '../bus/bus.js';
import { internalsOf } from '../bus/internals.js';
import type { Limits } from '../bus/options.js';
import { createLogOpener } from '../bus/packet-log.js';
import { checkBoolean, checkFunction, checkInteger, checkKeys, invalid, isRecord, show } from '../errors.js';
import { graceDeadline } from '../service/lifecycle.js';
import { resolveQueueGroup } from '../service/names.js';
import { checkTimeout } from '../transport/call-options.js';
import { isSubjectPattern } from '../transport/subjects.js';
import type { NrpcCallOptions } from './client-types.js';
import type { StreamedList } from './definition-types.js';
import { defineService, DEFINITION_KEYS, type MethodDefinition } from './definition.js';
import { announce, createInstance, declareMethod, DISCOVERY_KEYS } from './discovery.js';
import { Dispatcher } from './dispatcher.js';
import type { Handler } from './exchange.js';
import { Payloads } from './payloads.js';
import { planCall, type Origin } from './planner.js';
import type { NrpcMethods, NrpcServeOptions, NrpcServer } from './server-types.js';
import { OneWayCall } from './single-calls.js';
import { checkParams, wildcardOf } from './subjects.js';
import { WorkerPool } from './worker-pool.js';

const KEYS = [
  'params',
  'queueGroup',
  'concurrency',
  'maxBacklog',
  'maxWaitMs',
  'encodings',
  ...DEFINITION_KEYS,
  ...DISCOVERY_KEYS,
];
const DEFAULT_CONCURRENCY = 1024;
/** Short enough for the refusal to reach a Go caller, which by default waits five seconds. */
const DEFAULT_MAX_WAIT_MS = 4000;

/**
 * Serves an nRPC service, and resolves once the NATS server has the subscription. An `NrpcError` or
 * `StatusError` that a method throws reaches the caller; any other throw becomes a bare `SERVER`
 * error and goes to the bus's `onError`.
 *
 * @example
 * const server = await serveNrpc(bus, Stock, {
 *   getItem: (query, ctx) => db.find(ctx.params.region, query.itemName),
 *   listItems: (query, ctx) => db.cursor(query, ctx.signal),
 * });
 */
export async function serveNrpc<S extends DescService, const L extends StreamedList<S> = undefined>(
  bus: Bus,
  service: S,
  methods: NrpcMethods<S, L>,
  options: NrpcServeOptions<L> = {},
): Promise<NrpcServer<S>> {
  const host = internalsOf(bus);
  const { transport, limits, verbose } = host.context;
  checkKeys(options, 'the options of serveNrpc', KEYS);
  const { registry, discovery, encodings = ['protobuf'] } = options;
  if (discovery !== undefined) checkBoolean(discovery, 'discovery');
  const definition = defineService(service, options);
  const defined = [...definition.methods.values()];
  const params = checkParams(options.params, definition.prefix);
  const subject = `${wildcardOf(definition.prefix, params)}.>`;
  if (!isSubjectPattern(subject)) throw invalid(`the subject ${show(subject)} is too long`);
  const queue = resolveQueueGroup(options.queueGroup, '') || undefined;
  const isList: boolean = Array.isArray(encodings);
  if (!isList || encodings.length === 0)
    throw invalid('encodings must be an array of at least one of "protobuf" and "json"');

  const origins = [...new Set(encodings)].map((each) => ({
    host,
    openLog: createLogOpener('handler', verbose),
    params,
    payloads: new Payloads(each, registry),
  }));
  const publishers = defined
    .filter(({ pattern }) => pattern === 'noRequest')
    .map((method) => [method.localName, publisherOf(origins, method)]);
  const handlers = handlersOf(methods, defined);
  const pool = poolOf(options, limits);
  const payloads = { protobuf: new Payloads('protobuf', registry), json: new Payloads('json', registry) };

  const instance = createInstance(transport, definition, options);
  const { lifecycle } = instance;
  const tallies = new Map(
    [...handlers.keys()].map((method) => [method, declareMethod(instance, method, { params, queue })]),
  );
  const dispatcher = new Dispatcher(host.context, { definition, handlers, tallies, payloads, pool });
  host.adopt(lifecycle);
  lifecycle.addWorkload(dispatcher);
  void lifecycle.stopped.then(transport.watch(dispatcher));
  try {
    await lifecycle.listen('intake', [
      { subject, queue, onMessage: (message) => dispatcher.receive(message) },
    ]);
  } catch (error) {
    await lifecycle.stop(0);
    throw error;
  }
  await announce(instance, discovery, transport.onError);
  const stop: NrpcServer<S>['stop'] = async (stopOptions) => lifecycle.stop(graceDeadline(stopOptions));
  return {
    id: instance.service.id,
    info: () => instance.service.info(),
    stats: () => instance.service.stats(),
    reset: () => instance.service.reset(),
    subject,
    publish: Object.fromEntries(publishers) as NrpcServer<S>['publish'],
    stopped: lifecycle.stopped,
    stop,
    [Symbol.asyncDispose]: () => stop(),
  };
}

function handlersOf(methods: unknown, defined: MethodDefinition[]): Map<MethodDefinition, Handler> {
  if (!isRecord(methods)) throw invalid(`methods must be an object, not ${show(methods)}`);
  const served = defined.filter(({ pattern }) => pattern !== 'noRequest');
  // A class may have helpers of its own; in a plain object, another function is a misspelt method.
  if (Object.getPrototypeOf(methods) === Object.prototype) {
    const functions = Object.entries(methods).filter(([, value]) => typeof value === 'function');
    const names = served.map(({ localName }) => localName);
    checkKeys(Object.fromEntries(functions), 'the methods', names);
  }
  const handlers = new Map<MethodDefinition, Handler>();
  for (const method of served) {
    const handler = methods[method.localName];
    if (handler === undefined) continue;
    checkFunction(handler, `the method ${method.localName}`);
    handlers.set(method, (handler as Handler).bind(methods));
  }
  return handlers;
}

function poolOf(options: NrpcServeOptions<unknown>, limits: Limits): WorkerPool {
  const { concurrency = DEFAULT_CONCURRENCY, maxBacklog = limits.maxBacklog } = options;
  return new WorkerPool({
    concurrency: concurrency === Infinity ? concurrency : checkInteger(concurrency, 'concurrency', 1),
    maxBacklog: checkInteger(maxBacklog, 'maxBacklog', 0),
    maxBacklogBytes: limits.maxBufferedBytes,
    maxWaitMs: checkTimeout(options.maxWaitMs ?? DEFAULT_MAX_WAIT_MS, 'maxWaitMs'),
  });
}

function publisherOf(origins: Origin[], method: MethodDefinition): unknown {
  return async (message: unknown, options?: number | NrpcCallOptions) => {
    const plans = origins.map((origin) => planCall(origin, method, [method.output, message], options));
    await Promise.all(plans.map((plan) => new OneWayCall(plan).send()));
  };
}
