import type { IncomingMessage, ServerResponse } from 'node:http';
import { ignore } from '../async/promises.js';
import type { Bus } from '../bus/bus.js';
import type { BusContext } from '../bus/context.js';
import { internalsOf } from '../bus/internals.js';
import type { Result } from '../bus/result.js';
import { METHODS, type Method } from '../codec/request.js';
import { show, StatusError } from '../errors.js';
import type { StopOptions } from '../service/service.js';
import { readBody } from './body.js';
import { errorOfResponse, largestBody, startCall } from './bus-call.js';
import { failureMembers, failureOf } from './failure.js';
import { negotiateFormat } from './formats.js';
import {
  deleteConnectionOptions,
  discardsResponse,
  headersOf,
  toHeaderRecord,
  withoutHopByHop,
} from './headers.js';
import { Listener, type Site, type Visit } from './listener.js';
import { resolveGatewayOptions, type GatewayOptions, type GatewaySettings } from './options.js';
import { checkResponse, JSON_TYPE, reply } from './reply.js';
import { forEachElement, replyWithStream } from './stream-reply.js';
import { parseQuery, parseWsid, percentDecode, splitUrl, type GatewayTarget } from './target.js';

/** A request listener for `node:http`, and middleware for Express, which passes other paths on to `next`. */
export interface Gateway {
  (request: IncomingMessage, response: ServerResponse, next?: () => void): void;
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
  return Object.assign(gateway, { close: (stop?: StopOptions) => listener.close(stop) });
}

class GatewaySite implements Site {
  readonly stallTimeout: number;
  readonly report: (error: unknown) => void;
  readonly #bus: Bus;
  readonly #context: BusContext;
  readonly #settings: GatewaySettings;

  constructor(bus: Bus, settings: GatewaySettings) {
    this.#bus = bus;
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
    if (path === '/check') {
      checkMethod(visit, ['GET', 'POST']);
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
    // Before the queue is looked up, so that a stranger cannot find out which ones exist.
    await this.#authorize(visit, target);
    const { queueId } = target;
    if (!this.#context.queues.has(queueId)) throw new StatusError(404, `unknown queue ${show(queueId)}`);
    await this.#call(visit, target);
  }

  refuse(response: ServerResponse, error: unknown): void {
    const failure = failureOf(error, this.report);
    reply(response, failure.status, JSON_TYPE, `{${failureMembers(failure)}}`);
  }

  async #authorize({ request, response }: Visit, target: GatewayTarget | undefined): Promise<void> {
    const { authorize } = this.#settings;
    // Not after the hook: a client could then remove a header that it has set or checked.
    deleteConnectionOptions(request);
    if ((await authorize(request, target, response)) !== true) throw new StatusError(403, 'forbidden');
  }

  async #call(visit: Visit, target: GatewayTarget): Promise<void> {
    const { request, response, signal } = visit;
    const { timeout, discardTimeout, idleTimeout } = this.#settings;
    const body = await readBody(request, largestBody(this.#context.transport.maxPayload), signal);
    const headers = withoutHopByHop(headersOf(request));
    const discard = discardsResponse(headers);
    const { result } = await startCall(
      this.#bus,
      { ...target, header: toHeaderRecord(headers), body },
      { timeout: discard ? discardTimeout : timeout, idleTimeout, signal },
    );
    if (discard) {
      reply(response, 201);
      return readToEnd(result).catch(this.report);
    }
    const { response: single, sections } = await result;
    if (sections)
      return replyWithStream(visit, sections, negotiateFormat(request.headers.accept), this.report);
    checkResponse(single);
    reply(response, single.statusCode, single.contentType, single.data);
  }
}

function checkMethod({ request, response }: Visit, allowed: readonly Method[]): Method {
  const method = allowed.find((each) => each === request.method);
  if (method) return method;
  response.setHeader('Allow', allowed.join(', '));
  throw new StatusError(405, `the method must be one of ${allowed.join(', ')}`);
}

/** Rejects if the call fails. A stream that nobody read would stop its handler after one window. */
async function readToEnd(result: Promise<Result>): Promise<void> {
  const { response, sections } = await result;
  if (sections) return forEachElement(sections, ignore);
  if (response.statusCode >= 400) throw errorOfResponse(response);
}
