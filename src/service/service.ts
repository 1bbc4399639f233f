/// <reference lib="esnext.disposable" preserve="true" />
import type { MessageHeaders } from '../transport/connection.js';
import type { EndpointInfo, ServiceInfo, ServiceStats } from './reports.js';

/** The options of `bus.addService`. */
export interface ServiceConfig {
  /** The kind of service, shared by its instances: letters, digits, `-` and `_`. */
  name: string;
  /** A semantic version, such as `1.4.0`. */
  version: string;
  description?: string | undefined;
  /** Copied at the start, and immutable from then on. */
  metadata?: Readonly<Record<string, string>> | undefined;
  /** What it returns, or resolves to, becomes the `data` of that endpoint's statistics. */
  statsHandler?: ((endpoint: EndpointInfo) => unknown) | undefined;
  /** Default `'q'`. With `false` or `''`, every instance gets every request. */
  queueGroup?: string | false | undefined;
  /** The prefix of the discovery subjects. Default `$SRV`. */
  apiPrefix?: string | undefined;
}

/** How a service that has a name and version by default describes itself. */
export interface DiscoveryOptions extends Omit<ServiceConfig, 'name' | 'version' | 'queueGroup'> {
  name?: string | undefined;
  version?: string | undefined;
}

/** The options of `addEndpoint`. */
export interface EndpointOptions {
  /** May hold wildcards, and follows the prefix of its group. Default: the endpoint's name. */
  subject?: string | undefined;
  metadata?: Readonly<Record<string, string>> | undefined;
  /** Overrides that of the group or service. `false` or `''` turns it off. */
  queueGroup?: string | false | undefined;
}

/** The options of `respond` and `respondError`. */
export interface RespondOptions {
  headers?: Readonly<Record<string, string>> | undefined;
}

/**
 * A request to an endpoint. The methods that answer return false if it has no reply subject, or if
 * a stop has answered it already.
 */
export interface ServiceMessage {
  readonly subject: string;
  readonly data: Uint8Array;
  readonly headers: MessageHeaders | undefined;
  /** The data as UTF-8 text. */
  text(): string;
  /** The data parsed as JSON. If it is not JSON, throws a `StatusError` that answers 400. */
  json<T = unknown>(): T;
  respond(data?: Uint8Array | string, options?: RespondOptions): boolean;
  /** Answers with the headers `Nats-Service-Error` and `Nats-Service-Error-Code`. */
  respondError(
    code: number,
    description: string,
    data?: Uint8Array | string,
    options?: RespondOptions,
  ): boolean;
}

/** Runs for each request as it comes. A throw is answered like that of a `RequestHandler`. */
export type EndpointHandler = (message: ServiceMessage) => unknown;

/** Endpoints that share a subject prefix and a queue group. */
export interface ServiceGroup {
  /** Throws for a bad argument. The promise resolves once the server has the subscription. */
  addEndpoint(name: string, handler: EndpointHandler, options?: EndpointOptions): Promise<void>;
  /** `name` is added to the subject prefix, and may be empty. */
  addGroup(name: string, options?: { queueGroup?: string | false | undefined }): ServiceGroup;
}

/** How long a stop waits for work under way. */
export interface StopOptions {
  /** After this many milliseconds the rest is ended with an error. Default 10 000. */
  graceMs?: number | undefined;
}

/** A running instance of a NATS service, as `nats micro` and `ibus services` list it. */
export interface Service extends ServiceGroup, AsyncDisposable {
  readonly id: string;
  /** Resolves once a stop, however it began, has ended the intake of requests. Those under way may go on. */
  readonly stopping: Promise<void>;
  /** Resolves once it has stopped, to the error that stopped it, if any. Never rejects. */
  readonly stopped: Promise<Error | undefined>;
  info(): ServiceInfo;
  stats(): Promise<ServiceStats>;
  /** Sets the statistics back to zero, and `started` to now. */
  reset(): void;
  /** Takes no new requests, and finishes those under way. An `Error` is passed on to `stopped`. */
  stop(options?: StopOptions | Error): Promise<void>;
}
