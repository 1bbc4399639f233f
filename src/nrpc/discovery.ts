// An nRPC server as a NATS service, with an endpoint for each method that it serves.
import type { BusError } from '../errors.js';
import { freezeMetadata } from '../service/names.js';
import { ServiceInstance } from '../service/service-instance.js';
import type { Tally } from '../service/tally.js';
import type { Transport } from '../transport/transport.js';
import type { Params } from './definition-types.js';
import type { MethodDefinition, ServiceDefinition } from './definition.js';
import type { NrpcServeOptions } from './server-types.js';
import { wildcardOf } from './subjects.js';

export const DISCOVERY_KEYS = [
  'discovery',
  'name',
  'version',
  'description',
  'metadata',
  'statsHandler',
  'apiPrefix',
];

export function createInstance(
  transport: Transport,
  definition: ServiceDefinition,
  options: NrpcServeOptions<unknown>,
): ServiceInstance {
  const { name = definition.name.replaceAll('.', '_'), version = '0.0.0' } = options;
  const { description, statsHandler, apiPrefix } = options;
  const metadata = { ...freezeMetadata(options.metadata), 'nrpc.service': definition.name };
  return new ServiceInstance(transport, { name, version, description, metadata, statsHandler, apiPrefix });
}

export function declareMethod(
  instance: ServiceInstance,
  { name, template, pattern }: MethodDefinition,
  { params, queue = '' }: { params: Params; queue: string | undefined },
): Tally {
  const metadata = freezeMetadata({ 'nrpc.pattern': pattern });
  return instance.declareEndpoint({
    name,
    subject: wildcardOf(template, params),
    queue_group: queue,
    metadata,
  });
}

/** nRPC's own permissions do not include `$SRV`, so a denial is news only to one who asked for discovery. */
export async function announce(
  instance: ServiceInstance,
  discovery: boolean | undefined,
  report: (error: unknown) => void,
): Promise<void> {
  if (discovery === false) return;
  await instance.announce().catch((error: BusError) => {
    if (error.code !== 'CLOSED' && (discovery || error.code !== 'PERMISSION')) report(error);
  });
}
