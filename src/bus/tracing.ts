import { channel, type Channel } from 'node:diagnostics_channel';
import type { Request, RequestInput } from '../codec/request.js';
import {
  isDeclared,
  observations,
  telemetry,
  type CallStart,
  type Observation,
  type Side,
} from './telemetry.js';

/**
 * The message on the diagnostics channels `ibus:request:start` and `ibus:request:end` (with a
 * `RequestInput`), and `ibus:handle:start` and `ibus:handle:end` (with a `Request`, or `undefined`
 * for one that could not be decoded). Both events of an exchange get the same object.
 */
export interface ExchangeEvent<R extends RequestInput | Request | undefined> {
  readonly queue: string;
  readonly partition: number;
  /** On the caller's side this is a copy that is yet to be sent: a start listener may set its `header`. */
  readonly request: R;
  /** At the end: the status of a single response. */
  statusCode?: number;
  /** At the end: why the exchange failed, if it did. */
  error?: unknown;
}

/** Tells a pair of diagnostics channels, and the telemetry observer, about the calls of one side. */
export class Tracer<E extends { statusCode?: number; error?: unknown }> {
  readonly #start: Channel;
  readonly #end: Channel;
  readonly #observed = new WeakMap<E, Observation>();

  constructor(name: string) {
    this.#start = channel(`${name}:start`);
    this.#end = channel(`${name}:end`);
  }

  /** While this is false nothing else need be called. */
  get active(): boolean {
    return telemetry.observer !== undefined || this.#start.hasSubscribers || this.#end.hasSubscribers;
  }

  /** @param describe Called after the listeners, which may change the event. Absent if the call has a span elsewhere. */
  protected begin(event: E, describe: (() => CallStart) | undefined): Observation | undefined {
    this.#start.publish(event);
    const observation = describe && telemetry.observer?.start(describe());
    if (observation) this.#observed.set(event, observation);
    return observation;
  }

  /** Runs the handler. Until then, the request counts as backlog. */
  around<T>(event: E, handler: () => T): T {
    const observation = this.#observed.get(event);
    return observation ? observation.run(handler) : handler();
  }

  /** The answer is a stream, which counts as open until `end`. Repeats are ignored. */
  streamOpened(event: E): void {
    this.#observed.get(event)?.streamOpened();
  }

  /** The request is being sent again. */
  retried(event: E): void {
    this.#observed.get(event)?.retried();
  }

  /** This side is sending frames again that its peer has missed. */
  repaired(event: E): void {
    this.#observed.get(event)?.repaired();
  }

  end(event: E, statusCode: number | undefined, error: unknown): void {
    if (statusCode !== undefined) event.statusCode = statusCode;
    if (error !== undefined) event.error = error;
    this.#end.publish(event);
    this.#observed.get(event)?.end(statusCode, error);
  }
}

class ExchangeTracer<R extends RequestInput | Request | undefined> extends Tracer<ExchangeEvent<R>> {
  readonly #side: Side;

  constructor(name: string, side: Side) {
    super(name);
    this.#side = side;
  }

  /** Once for a call, however many attempts it takes. */
  start(queue: string, partition: number, request: R, needsSpan = true): ExchangeEvent<R> {
    const event = { queue, partition, request };
    const side = this.#side;
    const describe = (): CallStart => {
      const method = typeof request?.resource === 'string' ? request.resource : '';
      const declared = isDeclared(queue, method);
      return { system: 'ibus', side, service: queue, method, declared, partition, header: request?.header };
    };
    const observation = this.begin(event, needsSpan ? describe : undefined);
    if (request && observation?.header) Object.assign(request, { header: observation.header });
    if (request && observation && side === 'server') observations.set(request, observation);
    return event;
  }
}

export const requestTracer = new ExchangeTracer<RequestInput>('ibus:request', 'client');
export const handleTracer = new ExchangeTracer<Request | undefined>('ibus:handle', 'server');
