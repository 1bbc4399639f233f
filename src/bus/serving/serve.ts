import { BusError, checkBoolean, checkFunction, checkInteger, checkKeys } from '../../errors.js';
import { freezeMetadata } from '../../service/names.js';
import { ServiceInstance } from '../../service/service-instance.js';
import type { Service, ServiceConfig } from '../../service/service.js';
import type { Tally } from '../../service/tally.js';
import { uniqueToken } from '../../transport/subjects.js';
import type { BusContext } from '../context.js';
import { Dispatcher } from './dispatcher.js';
import type { RequestHandler } from '../handler.js';
import { managementPrefix, managementRoutes } from './management.js';
import { queueNamed, type Queue } from '../options.js';
import { partitionsOfPart } from '../partitions.js';

/** The options of `bus.serve`. `name` defaults to the queue's, and `version` to `0.0.0`. */
export interface ServeOptions extends Partial<Omit<ServiceConfig, 'queueGroup'>> {
  queue: string;
  handler: RequestHandler;
  /** How many services split the queue's partitions. Absent or 0: this one takes them all. */
  parts?: number;
  /** Which of those this one is, from 1. */
  currentPart?: number;
  /** Requests handled at once, per partition. Default 1. */
  concurrency?: number;
  /** Whether to answer `$SRV` discovery and the management API. Default true. */
  discovery?: boolean;
  /** Whether the management API may cancel exchanges and drain this instance. Default false. */
  remoteControl?: boolean;
}

/** A service that serves partitions of a queue, with an endpoint for each. */
export interface QueueService extends Service {
  readonly partitions: number[];
}

/** The metadata by which tools recognise a service of ours. */
export const METADATA = {
  queue: 'ibus.queue',
  count: 'ibus.partitions',
  served: 'ibus.served',
  wire: 'ibus.wire',
};

const OWN_KEYS = ['queue', 'handler', 'parts', 'currentPart', 'concurrency', 'discovery', 'remoteControl'];
const KEYS = [...OWN_KEYS, 'name', 'version', 'description', 'metadata', 'statsHandler', 'apiPrefix'];

/** @param register Gets the instance before it subscribes, so that a `close` meanwhile stops it. */
export async function serve(
  context: BusContext,
  options: ServeOptions,
  register: (instance: ServiceInstance) => void,
): Promise<QueueService> {
  checkKeys(options, 'the options of serve', KEYS);
  const { queue: queueName, handler, parts, currentPart, concurrency = 1, ...rest } = options;
  const { discovery = true, remoteControl = false, ...config } = rest;
  const queue = queueNamed(context.queues, queueName);
  const partitions = partitionsOfPart(queue.partitions, parts, currentPart);
  checkFunction(handler, 'handler');
  if (concurrency !== Infinity) checkInteger(concurrency, 'concurrency', 1);
  checkBoolean(discovery, 'discovery');
  checkBoolean(remoteControl, 'remoteControl');

  const { transport } = context;
  const id = uniqueToken();
  const { name = plainName(queue.name), version = '0.0.0' } = config;
  const metadata = { ...freezeMetadata(config.metadata), ...queueMetadata(queue, partitions) };
  const instance = new ServiceInstance(transport, { ...config, name, version, metadata }, id);
  register(instance);

  const tallies = new Map(
    partitions.map((partition) => [partition, declarePartition(instance, queue, partition)]),
  );
  const dispatcher = new Dispatcher(context, {
    queue,
    handler,
    concurrency,
    instance: id,
    onEnded({ partition, receivedAt, responder: { failure } }) {
      const tally = tallies.get(partition.number) as Tally;
      tally.count(performance.now() - receivedAt);
      // A caller may leave when it has read enough; that is no fault of the service.
      if (failure && failure.code !== 'NO_CONSUMER') tally.countError(failure.message);
    },
  });
  const { lifecycle } = instance;
  lifecycle.addWorkload(dispatcher);
  void lifecycle.stopped.then(transport.watch(dispatcher));

  try {
    await lifecycle
      .listen('support', dispatcher.controlRoutes())
      .catch(withAdvice('allow that, or create the bus with extended: false'));
    const routes = partitions.flatMap((number) => dispatcher.requestRoutes(dispatcher.addPartition(number)));
    await lifecycle.listen('intake', routes);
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
  return { ...instance.service, partitions };
}

function plainName(text: string): string {
  return text.replace(/[^\w-]/g, '_');
}

function queueMetadata(
  { name, partitions: count, wire }: Queue,
  partitions: number[],
): Record<string, string> {
  return {
    [METADATA.queue]: name,
    [METADATA.count]: String(count),
    [METADATA.served]: partitions.length === 0 ? '' : `${partitions[0]}-${partitions.at(-1)}`,
    [METADATA.wire]: wire,
  };
}

function declarePartition(instance: ServiceInstance, queue: Queue, partition: number): Tally {
  const subject = queue.name + partition;
  const metadata = freezeMetadata({ 'ibus.partition': String(partition) });
  return instance.declareEndpoint({ name: plainName(subject), subject, queue_group: subject, metadata });
}

function withAdvice(advice: string): (error: BusError) => never {
  return (error) => {
    throw error.code === 'PERMISSION'
      ? new BusError(error.code, `${error.message}; ${advice}`, { cause: error })
      : error;
  };
}
