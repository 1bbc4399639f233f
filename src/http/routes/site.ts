import { unescape } from 'node:querystring';
import type { Bus } from '../../bus/bus.js';
import type { BusContext } from '../../bus/context.js';
import { internalsOf } from '../../bus/internals.js';
import { METHODS } from '../../codec/request.js';
import { BusError, StatusError, type ErrorReporter } from '../../errors.js';
import { admit, checkMethod } from '../trust/admission.js';
import { ContractRoute } from './contract-route.js';
import { failureMembers, failureOf } from '../failure.js';
import { replyForService } from '../answers/service-reply.js';
import type { Route, Site } from '../visit/reception.js';
import type { Visit } from '../visit/visit.js';
import { describeContracts } from '../openapi/document.js';
import type { GatewaySettings } from '../options.js';
import { QueueRoute } from './queue-route.js';
import { JSON_TYPE, reply } from '../visit/reply.js';
import { parseQuery, parseWsid, percentDecode, splitUrl, type GatewayTarget } from '../visit/target.js';

/** `/<queue>/<name>` has the shape of a contract's route. */
const CONTRACT_HINT = "; if that is a contract's method, add the contract to the gateway's contracts";

/** The gateway's routes. */
export class GatewaySite implements Site {
  readonly stallTimeout: number;
  readonly report: ErrorReporter;
  readonly #context: BusContext;
  readonly #settings: GatewaySettings;
  readonly #queueRoute: QueueRoute;
  readonly #contractRoutes: ReadonlyMap<string, ContractRoute>;
  readonly #openapi: object | undefined;

  constructor(bus: Bus, settings: GatewaySettings) {
    const { contracts, openapi } = settings;
    this.#context = internalsOf(bus).context;
    this.#settings = settings;
    this.#queueRoute = new QueueRoute(bus, settings);
    this.#contractRoutes = new Map(
      contracts.map((each) => [each.queue, new ContractRoute(bus, each, settings)]),
    );
    this.#openapi = openapi && describeContracts(contracts, openapi);
    this.stallTimeout = settings.stallTimeout;
    this.report = this.#context.transport.onError;
  }

  /** The part of the URL after the prefix, if it has the prefix. */
  localUrl(url: string): { path: string; search: string } | undefined {
    const { prefix } = this.#settings;
    const { path, search } = splitUrl(url);
    return `${path}/`.startsWith(`${prefix}/`) ? { path: path.slice(prefix.length), search } : undefined;
  }

  open(visit: Visit): Route {
    visit.response.setHeader('X-Content-Type-Options', 'nosniff');
    this.#settings.cors?.apply(visit);
    return this.#routeOf(visit);
  }

  /** Never throws: what is wrong with a URL is for its route to say, in that route's shape. */
  #routeOf(visit: Visit): Route {
    const url = this.localUrl(visit.request.url);
    const [, first = '', second = '', ...rest] = url?.path.split('/') ?? [];
    const queue = second === '' ? undefined : unescape(first);
    const contractRoute = queue === undefined ? undefined : this.#contractRoutes.get(queue);
    const name = unescape([second, ...rest].join('/'));
    const report = (error: unknown): void => this.report(error, { queue });
    // A file that breaks off cannot say why, so the operator is told.
    const brokeOff = report;
    // A number in second place is a WSID, whatever the methods are called.
    if (
      url &&
      contractRoute &&
      !/^-?\d+$/.test(second) &&
      (rest.length === 0 || contractRoute.contract.methods[name])
    ) {
      const answer = contractRoute.replyTo(visit, name, url.search);
      return {
        brokeOff,
        serve: () => contractRoute.serve(visit, name, url.search, answer),
        refuse: (error) => answer.refuse(error),
      };
    }
    return {
      brokeOff,
      serve: () => this.#serve(visit, url),
      refuse: (error) => {
        const failure = failureOf(error, report);
        const send = error instanceof BusError && error.code === 'REMOTE' ? replyForService : reply;
        send(visit.response, failure.status, JSON_TYPE, `{${failureMembers(failure)}}`);
      },
    };
  }

  async #serve(visit: Visit, url: { path: string; search: string } | undefined): Promise<void> {
    const { response } = visit;
    const { queues, transport } = this.#context;
    if (!url) throw new StatusError(404, `use ${this.#settings.prefix}/<queue>/<wsid>/<resource>`);

    const page = url.path.replace(/\/$/, '');
    if (page === '/check') {
      checkMethod(visit, ['GET', 'POST']);
      return reply(response, 200, 'text/plain', 'ok');
    }
    if (page === '/ready') {
      checkMethod(visit, ['GET', 'HEAD', 'POST']);
      if (transport.state !== 'connected') throw new StatusError(503, 'not connected to NATS');
      return reply(response, 200, 'text/plain', 'ok');
    }
    if (page === '') {
      checkMethod(visit, ['GET', 'POST']);
      await admit(visit, undefined, this.#settings);
      return reply(response, 200, JSON_TYPE, JSON.stringify([...queues.keys()]));
    }
    if (url.path === '/openapi.json' && this.#openapi) {
      checkMethod(visit, ['GET']);
      await admit(visit, undefined, this.#settings);
      const servers = [{ url: visit.request.mountPath + this.#settings.prefix || '/' }];
      return reply(response, 200, JSON_TYPE, JSON.stringify({ ...this.#openapi, servers }));
    }

    const [, queue = '', wsid = '', ...resource] = url.path.split('/');
    const target: GatewayTarget = {
      method: checkMethod(visit, METHODS),
      queueId: percentDecode(queue),
      wsid: parseWsid(wsid, resource.length === 0 ? CONTRACT_HINT : ''),
      resource: percentDecode(resource.join('/')),
      query: parseQuery(url.search),
    };
    await this.#queueRoute.serve(visit, target);
  }
}
