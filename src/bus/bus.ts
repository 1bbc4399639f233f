import type { Observable } from 'rxjs';
import type { RequestInput } from '../codec/request.js';
import type { Service, ServiceConfig, StopOptions } from '../service/service.js';
import type { CallOptions } from '../transport/call-options.js';
import type { ConnectionState } from '../transport/connection.js';
import type { Limits } from './options.js';
import type { Result } from './result.js';
import type { QueueService, ServeOptions } from './serving/serve.js';

/** A connection to NATS through which an application calls and serves queues. */
export interface Bus extends AsyncDisposable {
  /**
   * Sends a request to one partition, and resolves when the answer begins. A failure before that
   * rejects with a `BusError`; a later one errors the stream. A number is a timeout in milliseconds.
   *
   * @example
   * const { response, sections } = await bus.sendRequest2({ queueId: 'orders', wsid: 7, resource: 'list' });
   * if (response) console.log(response.statusCode, response.json());
   * else for await (const section of sections) for await (const element of section.elements) use(element.json());
   */
  sendRequest2(request: RequestInput, options?: number | CallOptions): Promise<Result>;
  /** Handles requests to partitions of a queue. Resolves once the server has the subscriptions. */
  serve(options: ServeOptions): Promise<QueueService>;
  /** Starts a NATS service, to which you add endpoints on ordinary subjects. */
  addService(config: ServiceConfig): Promise<Service>;
  /**
   * Calls an endpoint in the style of the JetStream API, such as a `jsonEndpoint`. A reply with an
   * `error` rejects with `REMOTE`, whose `status` is that error's code and whose `cause` is all of it.
   */
  requestJson<T = Record<string, unknown>>(
    subject: string,
    body?: object,
    options?: number | Omit<CallOptions, 'idleTimeout' | 'retry'>,
  ): Promise<T & { type: string }>;
  /**
   * Await it in a long loop that waits for nothing else. It resolves at once until the process has had
   * its few milliseconds, and then only after the sockets have been read, so that no peer takes us for dead.
   */
  pace(this: void): Promise<void>;
  /** Each queue's name and number of partitions. */
  readonly queues: Readonly<Record<string, number>>;
  /** The limits in force, defaults included. */
  readonly limits: Readonly<Required<Limits>>;
  /** The current state of the connection, then each change. It completes after `'closed'`. */
  readonly status: Observable<ConnectionState>;
  /** Stops every service, lets calls under way finish, and closes the connection unless it is your own. */
  close(options?: StopOptions): Promise<void>;
}
