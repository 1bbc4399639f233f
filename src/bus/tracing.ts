import { channel, type Channel } from 'node:diagnostics_channel';
import type { Request, RequestInput } from '../codec/request.js';
import { isDeclared, observations, telemetry, type Observation, type Side } from './telemetry.js';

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

/** Tells the diagnostics channels and the telemetry observer about the exchanges of one side. */
class Tracer<R extends RequestInput | Request | undefined> {
  readonly #side: Side;
  readonly #start: Channel;
  readonly #end: Channel;
  readonly #observed = new WeakMap<ExchangeEvent<R>, Observation>();

  constructor(name: string, side: Side) {
    this.#side = side;
    this.#start = channel(`${name}:start`);
    this.#end = channel(`${name}:end`);
  }

  /** While this is false nothing else need be called. */
  get active(): boolean {
    return telemetry.observer !== undefined || this.#start.hasSubscribers || this.#end.hasSubscribers;
  }

  /** Once for a call, however many attempts it takes. */
  start(queue: string, partition: number, request: R): ExchangeEvent<R> {
    const event = { queue, partition, request };
    this.#start.publish(event);
    const method = typeof request?.resource === 'string' ? request.resource : '';
    const observation = telemetry.observer?.start({
      system: 'ibus',
      side: this.#side,
      service: queue,
      method,
      declared: isDeclared(queue, method),
      partition,
      header: request?.header,
    });
    if (!observation) return event;
    this.#observed.set(event, observation);
    if (request && observation.header) Object.assign(request, { header: observation.header });
    if (request && this.#side === 'server') observations.set(request, observation);
    return event;
  }

  /** Runs the handler. Until then, the request counts as backlog. */
  around<T>(event: ExchangeEvent<R>, handler: () => T): T {
    const observation = this.#observed.get(event);
    return observation ? observation.run(handler) : handler();
  }

  /** The answer is a stream, which counts as open until `end`. Repeats are ignored. */
  streamOpened(event: ExchangeEvent<R>): void {
    this.#observed.get(event)?.streamOpened();
  }

  /** The request is being sent again. */
  retried(event: ExchangeEvent<R>): void {
    this.#observed.get(event)?.retried();
  }

  /** This side is sending frames again that its peer has missed. */
  repaired(event: ExchangeEvent<R>): void {
    this.#observed.get(event)?.repaired();
  }

  end(event: ExchangeEvent<R>, statusCode: number | undefined, error: unknown): void {
    if (statusCode !== undefined) event.statusCode = statusCode;
    if (error !== undefined) event.error = error;
    this.#end.publish(event);
    this.#observed.get(event)?.end(statusCode, error);
  }
}

export const requestTracer = new Tracer<RequestInput>('ibus:request', 'client');
export const handleTracer = new Tracer<Request | undefined>('ibus:handle', 'server');
