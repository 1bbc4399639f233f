// The management API of one instance. The replies are described in schemas/.
import { BusError, show, StatusError } from '../../errors.js';
import { jsonEndpoint } from '../../service/json-api.js';
import { graceDeadline, type Route } from '../../service/lifecycle.js';
import type { ServiceInstance } from '../../service/service-instance.js';
import type { Dispatcher } from './dispatcher.js';
import { isSent } from './exchange-state.js';
import type { Exchange } from './exchange.js';

type Body = Record<string, unknown>;

const PAGE_SIZE = 256;
const MAX_RESOURCE_LENGTH = 256;

export function managementPrefix(name: string, id: string): string {
  return `$IBUS.${name}.${id}`;
}

export function managementRoutes(
  instance: ServiceInstance,
  dispatcher: Dispatcher,
  { prefix, remoteControl }: { prefix: string; remoteControl: boolean },
): Route[] {
  const inFlight = (): Exchange[] => dispatcher.inFlight.list().filter(({ state }) => !isSent(state));

  const partitions = (body: Body): object => {
    const all = [...dispatcher.partitions.values()]
      .filter(({ subject }) => !instance.lifecycle.isRefused(subject, subject))
      .sort((a, b) => a.number - b.number);
    const { items, ...paging } = page(all, body);
    const rows = items.map(({ number, running, backlog, epoch }) => ({
      partition: number,
      running,
      backlog,
      epoch: epoch?.toString(),
    }));
    return {
      queue: dispatcher.queue.name,
      draining: instance.lifecycle.stopping,
      ...paging,
      partitions: rows,
    };
  };
  const exchanges = (body: Body): object => {
    const { items, ...paging } = page(inFlight(), body);
    return { ...paging, exchanges: items.map(describe) };
  };
  const cancel = (body: Body): object => {
    const id = soleNumber(body, 'id');
    if (id === undefined) throw new StatusError(400, 'id is required');
    const exchange = inFlight().find(({ serial }) => serial === id);
    if (!exchange) throw new StatusError(404, `no exchange ${id} is in flight`);
    exchange.interrupt(new BusError('CANCELLED', 'an operator cancelled the exchange'));
    return { id };
  };
  const drain = (body: Body): object => {
    void instance.lifecycle.stop(graceDeadline({ graceMs: soleNumber(body, 'grace_ms') }));
    return { exchanges: inFlight().length };
  };

  const verbs: Record<string, (body: Body) => object> = remoteControl
    ? { partitions, exchanges, cancel, drain }
    : { partitions, exchanges };
  return Object.entries(verbs).map(([verb, handler]) =>
    instance.route(`${prefix}.${verb.toUpperCase()}`, jsonEndpoint(`ibus.v1.${verb}_response`, handler)),
  );
}

function describe({ serial, partition, request, state, offer, receivedAt, deadline }: Exchange): object {
  const now = performance.now();
  return {
    id: serial,
    partition: partition.number,
    method: request?.method,
    resource: request?.resource.slice(0, MAX_RESOURCE_LENGTH),
    wsid: request?.wsid.toString(),
    state:
      state === 'streaming' || state === 'flushing' ? 'answering' : state === 'waiting' ? state : 'running',
    extended: offer !== undefined,
    age_ms: Math.round(now - receivedAt),
    remaining_ms: deadline === Infinity ? undefined : Math.max(0, Math.round(deadline - now)),
  };
}

function page<T>(all: T[], body: Body): { items: T[]; total: number; offset: number; limit: number } {
  const offset = soleNumber(body, 'offset') ?? 0;
  return { items: all.slice(offset, offset + PAGE_SIZE), total: all.length, offset, limit: PAGE_SIZE };
}

/** Each request has one member. Any other is refused: a misspelt one would be a silent default. */
function soleNumber(body: Body, name: string): number | undefined {
  const unknown = Object.keys(body).find((key) => key !== name);
  if (unknown !== undefined) throw new StatusError(400, `unknown member ${show(unknown)}; known: ${name}`);
  const value = body[name];
  if (value === undefined || (Number.isSafeInteger(value) && (value as number) >= 0)) return value as number;
  throw new StatusError(400, `${name} must be an integer, 0 or more, not ${show(value)}`);
}
