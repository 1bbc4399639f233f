import { resolveBalance, type BalanceHooks, type BalanceOptions } from '../../balance/options.js';
import { BusError, checkBoolean, checkFunction, checkInteger, checkKeys, invalid } from '../../errors.js';
import { freezeMetadata } from '../../service/names.js';
import { DEFAULT_API_PREFIX, type ServiceInstance } from '../../service/service-instance.js';
import type { Service, DiscoveryOptions } from '../../service/service.js';
import { uniqueToken } from '../../transport/subjects.js';
import type { BusContext } from '../context.js';
import { Dispatcher } from './dispatcher.js';
import type { RequestHandler } from '../handler.js';
import { managementPrefix, managementRoutes } from './management.js';
import { GuardedInstance, MixingGuard } from './mixed-serving.js';
import { queueNamed, type Queue } from '../options.js';
import { partitionsOfPart } from '../partitions.js';
import { PartitionEndpoints, plainName } from './partition-endpoints.js';
import { balancedShare, fixedShare, METADATA } from './shares.js';

/** The options of `bus.serve`. `name` defaults to the queue's, and `version` to `0.0.0`. */
export interface ServeOptions extends DiscoveryOptions, BalanceHooks {
  queue: string;
  handler: RequestHandler;
  /** How many services split the queue's partitions. Absent or 0: this one takes them all. */
  parts?: number | undefined;
  /** Which of those this one is, from 1. */
  currentPart?: number | undefined;
  /** Divides the partitions among the instances that have this set, through leases in JetStream. Default false. */
  balance?: boolean | BalanceOptions | undefined;
  /** Requests handled at once, per partition. Default 1. */
  concurrency?: number | undefined;
  /** With false, it takes no uploads or bodies over `max_payload`, and has no subscriptions for them. Default true. */
  uploads?: boolean | undefined;
  /** Whether to answer `$SRV` discovery and the management API. Default true. */
  discovery?: boolean | undefined;
  /** Whether the management API may cancel exchanges and drain this instance. Default false. */
  remoteControl?: boolean | undefined;
}

/** A service that serves partitions of a queue, with an endpoint for each. */
export interface QueueService extends Service {
  /** Those that it serves at this moment. */
  readonly partitions: number[];
  /**
   * For a readiness probe: it is connected, is not stopping, and serves its partitions. With `balance`,
   * it has a lease, and `onAssigned` has finished for the share that it got with that lease.
   */
  readonly ready: boolean;
}

const KEYS = [
  ...['queue', 'handler', 'parts', 'currentPart', 'concurrency', 'uploads', 'discovery', 'remoteControl'],
  ...['balance', 'onAssigned', 'onRevoking', 'onRevoked'],
  ...['name', 'version', 'description', 'metadata', 'statsHandler', 'apiPrefix'],
];

/** @param register Gets the instance before it subscribes, so that a `close` meanwhile stops it. */
export async function serve(
  context: BusContext,
  options: ServeOptions,
  register: (instance: ServiceInstance) => void,
): Promise<QueueService> {
  checkKeys(options, 'the options of serve', KEYS);
  const { queue: queueName, handler, parts, currentPart, concurrency = 1, ...rest } = options;
  const {
    uploads = true,
    discovery = true,
    remoteControl = false,
    balance,
    onAssigned,
    onRevoking,
    onRevoked,
    ...config
  } = rest;
  const queue = queueNamed(context.queues, queueName);
  const partitions = partitionsOfPart(queue.partitions, parts, currentPart);
  const hooks = { onAssigned, onRevoking, onRevoked };
  const balanced = resolveBalance(balance, hooks);
  if (balanced && (parts || currentPart)) throw invalid('give either balance, or parts and currentPart');
  checkFunction(handler, 'handler');
  if (concurrency !== Infinity) checkInteger(concurrency, 'concurrency', 1);
  checkBoolean(uploads, 'uploads');
  checkBoolean(discovery, 'discovery');
  checkBoolean(remoteControl, 'remoteControl');

  const { transport } = context;
  const id = uniqueToken();
  const { name = plainName(queue.name), version = '0.0.0', apiPrefix = DEFAULT_API_PREFIX } = config;
  const metadata = { ...freezeMetadata(config.metadata), ...queueMetadata(queue) };
  const instance = new GuardedInstance(transport, { ...config, name, version, metadata }, id);
  register(instance);

  const endpoints = new PartitionEndpoints(instance);
  const dispatcher = new Dispatcher(context, {
    queue,
    handler,
    concurrency,
    uploads,
    instance: id,
    answered: (exchange) => endpoints.count(exchange),
  });
  const serviceParts = { instance, dispatcher, endpoints };
  const share = balanced
    ? balancedShare(serviceParts, balanced, hooks)
    : fixedShare(serviceParts, partitions);
  const { lifecycle } = instance;
  lifecycle.addWorkload(dispatcher);
  void lifecycle.stopped.then(transport.watch(dispatcher));

  const mixing = { queue: queue.name, pingSubject: `${apiPrefix}.PING.${name}`, balanced: !!balanced };
  // The in-memory connection has no JetStream, and so no balanced instances.
  if (discovery && transport.serverVersion) instance.guard = new MixingGuard(transport, instance, mixing);
  try {
    await lifecycle
      .listen('support', dispatcher.controlRoutes())
      .catch(withAdvice('allow that, or create the bus with extended: false'));
    await instance.guard?.admit();
    await share.listen();
  } catch (error) {
    await lifecycle.stop(0);
    throw error;
  }
  if (discovery) {
    const routes = managementRoutes(instance, dispatcher, {
      prefix: managementPrefix(name, id),
      remoteControl,
    });
    await Promise.all([instance.announce(), lifecycle.listen('support', routes)])
      .catch(withAdvice('requests are served all the same, and discovery: false silences this'))
      .catch((error: BusError) => error.code === 'CLOSED' || transport.onError(error));
  }
  if (balanced) instance.guard?.watch(() => share.partitions[0] === 0);
  await share.listenForUploads?.();
  return {
    ...instance.service,
    get partitions() {
      return share.partitions;
    },
    get ready() {
      return transport.connected && !lifecycle.stopping && share.ready;
    },
  };
}

function queueMetadata({ name, partitions, wire }: Queue): Record<string, string> {
  return {
    [METADATA.queue]: name,
    [METADATA.count]: String(partitions),
    [METADATA.wire]: wire,
  };
}

function withAdvice(advice: string): (error: BusError) => never {
  return (error) => {
    throw error.code === 'PERMISSION'
      ? new BusError(error.code, `${error.message}; ${advice}`, { cause: error })
      : error;
  };
}
