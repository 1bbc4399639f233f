// A call in the words of OpenTelemetry's semantic conventions for RPC, version 1.45.
import type { Attributes } from '@opentelemetry/api';
import type { CallStart, Side } from '../bus/telemetry.js';
import { BusError, StatusError } from '../errors.js';

export const SCOPE = 'ibus-nats';

const MAX_ORIGINAL_LENGTH = 256;

/** A caller may leave when it has read enough. */
const NO_FAULT = ['CANCELLED', 'NO_CONSUMER'];

type Naming = Pick<CallStart, 'system' | 'service' | 'method' | 'declared'>;

export function spanNameOf({ system, service, method, declared }: Naming): string {
  return declared ? `${service}/${method}` : `${system} ${service}`;
}

/** Fit for a metric: the program's own text bounds their values, whatever a peer sends. */
export function labelsOf({ system, service, method, declared }: Naming): Attributes {
  return {
    'rpc.system.name': system,
    'rpc.method': declared ? `${service}/${method}` : '_OTHER',
    [system === 'ibus' ? 'ibus.queue' : 'nrpc.service']: service,
  };
}

/** What only a span may say. */
export function detailsOf({ method, declared, partition }: CallStart): Attributes {
  return {
    ...(!declared && method !== '' && { 'rpc.method_original': method.slice(0, MAX_ORIGINAL_LENGTH) }),
    ...(partition !== undefined && { 'ibus.partition': partition }),
  };
}

/** Has `error.type` if the call failed. As in HTTP, a status from 400 to 499 fails the client's side only. */
export function outcomeOf(side: Side, answered: number | undefined, error: unknown): Attributes {
  const status = answered ?? statusOf(error);
  const failed =
    typeof status === 'number'
      ? status >= (side === 'client' ? 400 : 500) || (answered === undefined && status < 400)
      : error !== undefined && !NO_FAULT.includes(status);
  const code = typeof status === 'number' && (status < 100 || status > 599) ? '_OTHER' : String(status);
  return { 'rpc.status_code': code, ...(failed && { 'error.type': typeOf(error) ?? code }) };
}

/** How a call without a single response ended. */
function statusOf(error: unknown): number | string {
  if (error === undefined) return 'OK';
  if (error instanceof StatusError) return error.status;
  return error instanceof BusError ? (error.status ?? error.code) : 500;
}

/** Nothing where the status says it all. */
function typeOf(error: unknown): string | undefined {
  if (error instanceof BusError) return error.status === undefined ? error.code : undefined;
  return error instanceof Error && !(error instanceof StatusError) && error.name !== 'RpcError'
    ? error.constructor.name
    : undefined;
}
