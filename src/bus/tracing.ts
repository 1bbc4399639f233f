import { channel, type Channel } from 'node:diagnostics_channel';
import type { Request, RequestInput } from '../codec/request.js';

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

class Tracer<R extends RequestInput | Request | undefined> {
  readonly #start: Channel;
  readonly #end: Channel;

  constructor(name: string) {
    this.#start = channel(`${name}:start`);
    this.#end = channel(`${name}:end`);
  }

  get active(): boolean {
    return this.#start.hasSubscribers || this.#end.hasSubscribers;
  }

  start(queue: string, partition: number, request: R): ExchangeEvent<R> {
    const event = { queue, partition, request };
    this.#start.publish(event);
    return event;
  }

  end(event: ExchangeEvent<R>, statusCode: number | undefined, error: unknown): void {
    if (statusCode !== undefined) event.statusCode = statusCode;
    if (error !== undefined) event.error = error;
    this.#end.publish(event);
  }
}

export const requestTracer = new Tracer<RequestInput>('ibus:request');
export const handleTracer = new Tracer<Request | undefined>('ibus:handle');
