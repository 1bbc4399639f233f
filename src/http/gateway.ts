import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { Bus } from '../bus/bus.js';
import type { BusContext } from '../bus/context.js';
import { internalsOf } from '../bus/internals.js';
import { METHODS } from '../codec/request.js';
import { show, StatusError, type ErrorReporter } from '../errors.js';
import type { StopOptions } from '../service/service.js';
import { failureMembers, failureOf } from './failure.js';
import { deleteConnectionOptions } from './headers.js';
import { Listener, type Site, type Visit } from './listener.js';
import { resolveGatewayOptions, type GatewayOptions, type GatewaySettings } from './options.js';
import { QueueRoute } from './queue-route.js';
import { JSON_TYPE, reply } from './reply.js';
import { parseQuery, parseWsid, percentDecode, splitUrl, type GatewayTarget } from './target.js';

/** A request listener for `node:http` or `node:http2`, and middleware for Express, which passes other paths on to `next`. */
export interface Gateway {
  (
    request: IncomingMessage | Http2ServerRequest,
    response: ServerResponse | Http2ServerResponse,
    next?: () => void,
  ): void;
  /**
   * Answers new requests with 503 and lets those under way finish. After `graceMs` (default 10 000)
   * their streams end with an error record. The HTTP server and the bus stay yours to close.
   */
  close(options?: StopOptions): Promise<void>;
}

/**
 * Puts the queues of a bus on HTTP, at `/api/<queue>/<wsid>/<resource>`. Streams are written as they
 * arrive, at the client's pace: as JSON, or as NDJSON or server-sent events if `Accept` asks.
 *
 * @example
 * createServer(createGateway(bus)).listen(8080, '127.0.0.1');
 */
export function createGateway(bus: Bus, options: GatewayOptions = {}): Gateway {
  const site = new GatewaySite(bus, resolveGatewayOptions(options));
  const listener = new Listener(site);
  const gateway = (request: IncomingMessage, response: ServerResponse, next?: () => void): void => {
    if (next && site.routeOf(request) === undefined) next();
    else listener.accept(request, response).catch(site.report);
  };
  return Object.assign(gateway, { close: (stop?: StopOptions) => listener.close(stop) }) as Gateway;
}

class GatewaySite implements Site {
  readonly stallTimeout: number;
  readonly report: ErrorReporter;
  readonly #queueRoute: QueueRoute;
  readonly #context: BusContext;
  readonly #settings: GatewaySettings;
  /** The queue that each answer is from, for the report of a failure. */
  readonly #queues = new WeakMap<ServerResponse, string>();

  constructor(bus: Bus, settings: GatewaySettings) {
    this.#queueRoute = new QueueRoute(bus, settings);
    this.#context = internalsOf(bus).context;
    this.#settings = settings;
    this.stallTimeout = settings.stallTimeout;
    this.report = this.#context.transport.onError;
  }

  /** The part of the URL after the prefix, if it has the prefix. */
  routeOf(request: IncomingMessage): { path: string; search: string } | undefined {
    const { prefix } = this.#settings;
    const { path, search } = splitUrl(request.url ?? '');
    return `${path}/`.startsWith(`${prefix}/`) ? { path: path.slice(prefix.length), search } : undefined;
  }

  prepare({ request, response }: Visit): void {
    response.setHeader('X-Content-Type-Options', 'nosniff');
    this.#settings.cors?.(request, response);
  }

  async serve(visit: Visit): Promise<void> {
    const { request, response } = visit;
    const route = this.routeOf(request);
    if (!route) throw new StatusError(404, `use ${this.#settings.prefix}/<queue>/<wsid>/<resource>`);

    const { path, search } = route;
    if (path === '/check' || path === '/check/') {
      checkMethod(visit, ['GET', 'POST']);
      return reply(response, 200, 'text/plain', 'ok');
    }
    if (path === '/ready' || path === '/ready/') {
      checkMethod(visit, ['GET', 'HEAD', 'POST']);
      if (this.#context.transport.state !== 'connected') throw new StatusError(503, 'not connected to NATS');
      return reply(response, 200, 'text/plain', 'ok');
    }
    if (path === '' || path === '/') {
      checkMethod(visit, ['GET', 'POST']);
      await this.#authorize(visit, undefined);
      return reply(response, 200, JSON_TYPE, JSON.stringify([...this.#context.queues.keys()]));
    }
    const [, queue = '', wsid = '', ...resource] = path.split('/');
    const target: GatewayTarget = {
      method: checkMethod(visit, METHODS),
      queueId: percentDecode(queue),
      wsid: parseWsid(wsid),
      resource: percentDecode(resource.join('/')),
      query: parseQuery(search),
    };
    const { queueId } = target;
    this.#queues.set(response, queueId);
    // Before the queue is looked up, so that a stranger cannot find out which ones exist.
    await this.#authorize(visit, target);
    if (!this.#context.queues.has(queueId)) throw new StatusError(404, `unknown queue ${show(queueId)}`);
    await this.#queueRoute.serve(visit, target);
  }

  refuse(response: ServerResponse, error: unknown): void {
    const failure = failureOf(error, (cause) => this.report(cause, { queue: this.#queues.get(response) }));
    reply(response, failure.status, JSON_TYPE, `{${failureMembers(failure)}}`);
  }

  async #authorize({ request, response }: Visit, target: GatewayTarget | undefined): Promise<void> {
    const { authorize } = this.#settings;
    // Not after the hook: a client could then remove a header that it has set or checked.
    deleteConnectionOptions(request);
    if ((await authorize(request, target, response)) !== true) throw new StatusError(403, 'forbidden');
  }
}

function checkMethod<M extends string>({ request, response }: Visit, allowed: readonly M[]): M {
  const method = allowed.find((each) => each === request.method);
  if (method) return method;
  response.setHeader('Allow', allowed.join(', '));
  throw new StatusError(405, `the method must be one of ${allowed.join(', ')}`);
}
