import { toJson } from '../codec/bytes.js';
import { BusError, checkFunction, checkKeys, invalid, messageOf, show, StatusError } from '../errors.js';
import { isLiteralSubject, isSubjectPattern, uniqueToken } from '../transport/subjects.js';
import type { Transport } from '../transport/transport.js';
import { EndpointRunner } from './endpoint-runner.js';
import { graceDeadline, Lifecycle, type Route } from './lifecycle.js';
import { checkName, checkVersion, freezeMetadata, resolveQueueGroup } from './names.js';
import type { EndpointInfo, EndpointStats, ServiceIdentity, ServiceInfo, ServiceStats } from './reports.js';
import type {
  EndpointHandler,
  EndpointOptions,
  Service,
  ServiceConfig,
  ServiceGroup,
  ServiceMessage,
} from './service.js';
import { Tally } from './tally.js';

export const DEFAULT_API_PREFIX = '$SRV';

const CONFIG_KEYS = ['name', 'version', 'description', 'metadata', 'statsHandler', 'queueGroup', 'apiPrefix'];

/** One instance of a NATS service: its identity, endpoints and statistics. */
export class ServiceInstance {
  readonly lifecycle: Lifecycle;
  /** What the application gets. */
  readonly service: Service;
  /** Members of the metadata that change as the instance runs. Asked for at each report. */
  liveMetadata: (() => Record<string, string>) | undefined;
  readonly #transport: Transport;
  readonly #identity: Omit<ServiceIdentity, 'type'>;
  readonly #description: string;
  readonly #apiPrefix: string;
  readonly #statsHandler: ServiceConfig['statsHandler'];
  readonly #runner: EndpointRunner;
  readonly #tallies = new Set<Tally>();
  #started = new Date();

  /** @param maxWaitingBytes What the requests that wait for an endpoint's handler may weigh together. */
  constructor(transport: Transport, config: ServiceConfig, id = uniqueToken(), maxWaitingBytes = 64 << 20) {
    checkKeys(config, 'the service options', CONFIG_KEYS);
    const { description = '', apiPrefix = DEFAULT_API_PREFIX, statsHandler } = config;
    if (typeof description !== 'string')
      throw invalid(`description must be a string, not ${show(description)}`);
    if (!isLiteralSubject(apiPrefix)) throw invalid(`apiPrefix must be a subject, not ${show(apiPrefix)}`);
    if (statsHandler !== undefined) checkFunction(statsHandler, 'statsHandler');
    const name = checkName(config.name, 'a service name');
    this.#identity = {
      name,
      id,
      version: checkVersion(config.version),
      metadata: freezeMetadata(config.metadata),
    };
    const root = this.#group('', resolveQueueGroup(config.queueGroup, 'q'));

    this.#transport = transport;
    this.#description = description;
    this.#apiPrefix = apiPrefix;
    this.#statsHandler = statsHandler;
    this.#runner = new EndpointRunner(transport, maxWaitingBytes);
    this.lifecycle = new Lifecycle(transport);
    this.lifecycle.addWorkload(this.#runner);
    this.service = {
      ...root,
      id,
      stopping: this.lifecycle.intakeEnded,
      stopped: this.lifecycle.stopped,
      info: () => this.#info(),
      stats: () => this.#stats(),
      reset: () => this.#reset(),
      stop: async (options) =>
        options instanceof Error
          ? this.lifecycle.stop(graceDeadline(), options)
          : this.lifecycle.stop(graceDeadline(options)),
      [Symbol.asyncDispose]: () => this.service.stop(),
    };
  }

  /** Lists an endpoint, except while the server refuses its route. Whoever subscribes to it keeps the tally. */
  declareEndpoint(info: EndpointInfo): Tally {
    const tally = new Tally(info);
    this.#tallies.add(tally);
    return tally;
  }

  withdrawEndpoint(tally: Tally): void {
    this.#tallies.delete(tally);
  }

  /** A route to a handler that is not listed as an endpoint. */
  route(subject: string, handler: EndpointHandler): Route {
    return { subject, onMessage: this.#runner.callback(handler) };
  }

  /** Answers `PING`, `INFO` and `STATS`: each bare, by name, and by name and id. */
  announce(): Promise<void> {
    const { name, id } = this.#identity;
    const replies = {
      PING: () => this.#report('ping'),
      INFO: () => this.#info(),
      STATS: () => this.#stats(),
    };
    const routes = Object.entries(replies).flatMap(([verb, reply]) =>
      ['', `.${name}`, `.${name}.${id}`].map((address) =>
        this.route(`${this.#apiPrefix}.${verb}${address}`, async (message) => {
          sendReport(message, await reply());
        }),
      ),
    );
    return this.lifecycle.listen('intake', routes);
  }

  #group(prefix: string, queueGroup: string): ServiceGroup {
    return {
      addEndpoint: (name, handler, options = {}) => {
        checkKeys(options, 'the endpoint options', ['subject', 'metadata', 'queueGroup']);
        const { subject = checkName(name, 'an endpoint name') } = options;
        if (typeof subject !== 'string') throw invalid(`subject must be a string, not ${show(subject)}`);
        return this.#addEndpoint(name, handler, {
          ...options,
          subject: prefix + subject,
          queueGroup: resolveQueueGroup(options.queueGroup, queueGroup),
        });
      },
      addGroup: (name, options = {}) => {
        checkKeys(options, 'the group options', ['queueGroup']);
        if (name !== '' && (!isSubjectPattern(name) || name.includes('>'))) {
          throw invalid(`a group name must be a subject without >, not ${show(name)}`);
        }
        return this.#group(
          name === '' ? prefix : `${prefix}${name}.`,
          resolveQueueGroup(options.queueGroup, queueGroup),
        );
      },
    };
  }

  #addEndpoint(
    name: string,
    handler: EndpointHandler,
    { subject, queueGroup, metadata }: EndpointOptions & { subject: string; queueGroup: string },
  ): Promise<void> {
    checkName(name, 'an endpoint name');
    checkFunction(handler, 'an endpoint handler');
    if (!isSubjectPattern(subject)) throw invalid(`${show(subject)} cannot be the subject of an endpoint`);
    if (subject.startsWith(`${DEFAULT_API_PREFIX}.`))
      throw invalid(`${show(subject)} is among the subjects reserved for discovery`);
    if (this.lifecycle.stopping) throw new BusError('CLOSED', 'the service has stopped');

    const tally = this.declareEndpoint({
      name,
      subject,
      queue_group: queueGroup,
      metadata: freezeMetadata(metadata),
    });
    const route = {
      subject,
      queue: queueGroup || undefined,
      onMessage: this.#runner.callback(handler, tally),
    };
    const listening = this.lifecycle.listen('intake', [route]);
    // Callers used to other NATS clients do not await this, and must still hear of a denial.
    listening.catch((error: BusError) => {
      this.withdrawEndpoint(tally);
      if (error.code !== 'CLOSED') this.#transport.onError(error, { subject });
    });
    return listening;
  }

  #report(verb: 'ping' | 'info' | 'stats'): ServiceIdentity {
    const metadata = Object.freeze({ ...this.#identity.metadata, ...this.liveMetadata?.() });
    return { type: `io.nats.micro.v1.${verb}_response`, ...this.#identity, metadata };
  }

  #listed(): Tally[] {
    return [...this.#tallies].filter(({ info }) => !this.lifecycle.isRefused(info.subject, info.queue_group));
  }

  #info(): ServiceInfo {
    const endpoints = this.#listed().map((tally) => tally.info);
    return { ...this.#report('info'), description: this.#description, endpoints };
  }

  async #stats(): Promise<ServiceStats> {
    const endpoints = await Promise.all(this.#listed().map((tally) => this.#endpointStats(tally)));
    return { ...this.#report('stats'), started: this.#started.toISOString(), endpoints };
  }

  /** A failing `statsHandler` costs its own data, not the whole report. */
  async #endpointStats(tally: Tally): Promise<EndpointStats> {
    const stats = tally.stats();
    try {
      const data: unknown = await this.#statsHandler?.(tally.info);
      const json = JSON.stringify(data);
      if (json === '{}') toJson(data, 'what statsHandler returned');
      return data === undefined ? stats : { ...stats, data: JSON.parse(json) as unknown };
    } catch (error) {
      this.#transport.onError(error, { subject: tally.info.subject });
      return stats;
    }
  }

  #reset(): void {
    this.#started = new Date();
    for (const tally of this.#tallies) tally.reset();
  }
}

/** The report of a few thousand endpoints outgrows a message. The one to tell is the operator who asked. */
function sendReport(message: ServiceMessage, report: ServiceIdentity): void {
  try {
    message.respond(JSON.stringify(report));
  } catch (error) {
    throw new StatusError(500, `${report.name} ${report.id}: ${messageOf(error)}`, { cause: error });
  }
}
