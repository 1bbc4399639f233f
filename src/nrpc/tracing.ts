import type { HeaderRecord, Side } from '../bus/telemetry.js';
import { Tracer } from '../bus/tracing.js';
import type { Message } from '../transport/connection.js';
import type { HeaderValues } from '../transport/headers.js';

/**
 * The message on the diagnostics channels `ibus:nrpc:request:start` and `:end`, and
 * `ibus:nrpc:handle:start` and `:end`. Both events of a call get the same object.
 */
export interface NrpcCallEvent {
  /** The service's full name, such as `depot.Stock`. */
  readonly service: string;
  /** As in the .proto file. `undefined` if a server was asked for one that it does not know. */
  readonly method: string | undefined;
  readonly subject: string;
  /** At the end: the `status` of the `NrpcError` that was the answer. */
  statusCode?: number;
  /** At the end: why the call failed, if it did. */
  error?: unknown;
}

class NrpcTracer extends Tracer<NrpcCallEvent> {
  readonly #side: Side;

  constructor(name: string, side: Side) {
    super(name);
    this.#side = side;
  }

  /** Returns the NATS headers that carry the trace on. nRPC has no place of its own for it, and Go ignores these. */
  start(event: NrpcCallEvent, received?: Message): HeaderValues | undefined {
    const observation = this.begin(event, () => ({
      system: 'nrpc',
      side: this.#side,
      service: event.service,
      method: event.method ?? event.subject,
      declared: event.method !== undefined,
      header: received && headerOf(received),
    }));
    return observation?.header as HeaderValues | undefined;
  }
}

export const requestTracer = new NrpcTracer('ibus:nrpc:request', 'client');
export const handleTracer = new NrpcTracer('ibus:nrpc:handle', 'server');

function headerOf(message: Message): HeaderRecord | undefined {
  try {
    // The headers of both NATS clients can be iterated.
    return Object.fromEntries((message.headers ?? []) as Iterable<[string, string[]]>);
  } catch {
    // Malformed headers cost the call its parent, and no more.
    return undefined;
  }
}
