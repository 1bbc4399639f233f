import type { Bus } from '../bus/bus.js';
import type { Request } from '../codec/request.js';
import { checkFunction, checkInteger, checkKeys, invalid, show } from '../errors.js';
import { checkTimeout } from '../transport/call-options.js';

/** The options of `createPostman`. With neither `forward` nor `expose`, it only makes calls. */
export interface PostmanOptions {
  /** The broker, such as `amqp://user:password@host:5672/vhost`. */
  url: string;
  /** This service's name: letters, digits, `_`, `-` and `.`. */
  service: string;
  /** Serves that name by passing requests to this HTTP backend. */
  forward?: string | undefined;
  /** Serves that name by passing requests to a queue of the bus. */
  expose?:
    | {
        bus: Bus;
        queue: string;
        /** Picks the workspace, and so the partition. Default: the `Ibus-Wsid` header, else 0. */
        wsid?:
          | ((request: Pick<Request, 'method' | 'resource' | 'query' | 'header'>) => number | bigint)
          | undefined;
      }
    | undefined;
  /** In milliseconds, for each call made or served. Default 15 000. */
  timeout?: number | undefined;
  /** Requests served at once, for each spelling of the request queue. Default 32. */
  prefetch?: number | undefined;
  /** The largest body, either way. Default 8 MiB. */
  maxBodyBytes?: number | undefined;
  /** Gets the errors that have no caller to go to, such as a lost connection. Default: standard error. */
  onError?: ((error: unknown, origin?: PostmanOrigin) => void) | undefined;
}

/** The second argument of `onError`, for an error that arose while a request was served. */
export interface PostmanOrigin {
  /** The RabbitMQ queue that it came from. */
  readonly queue: string;
  /** The `Postman-Id` that its caller sees. */
  readonly id: string;
  /** The name of the service that sent it. */
  readonly caller: string;
  readonly method: string;
  /** Without the query, which may hold secrets. */
  readonly path: string;
}

export interface Settings {
  readonly url: URL;
  readonly service: string;
  readonly timeout: number;
  readonly prefetch: number;
  readonly maxBodyBytes: number;
  /** Never throws. */
  readonly report: (error: unknown, origin?: PostmanOrigin) => void;
}

const KEYS = ['url', 'service', 'forward', 'expose', 'timeout', 'prefetch', 'maxBodyBytes', 'onError'];
/** With the longer prefix, this fills the 255 bytes of a queue name. */
export const MAX_SERVICE_BYTES = 239;

export function resolvePostmanOptions(options: PostmanOptions): Settings {
  checkKeys(options, 'the options of createPostman', KEYS);
  const { service, timeout = 15_000, prefetch = 32, maxBodyBytes = 8 << 20 } = options;
  const url = URL.canParse(options.url) ? new URL(options.url) : undefined;
  // The text is not shown, as it may hold a password.
  if (!url?.hostname || !/^amqps?:$/.test(url.protocol)) {
    throw invalid("the broker's URL must look like amqp://user:password@host:5672");
  }
  if (typeof service !== 'string' || !/^[\w.-]+$/.test(service) || service.length > MAX_SERVICE_BYTES) {
    const rule = `1 to ${MAX_SERVICE_BYTES} letters, digits, "_", "-" or "."`;
    throw invalid(`the service name must be ${rule}, not ${show(service)}`);
  }
  if (options.forward !== undefined && options.expose !== undefined) {
    throw invalid('give either forward or expose');
  }
  return {
    url,
    service,
    timeout: checkTimeout(timeout, 'timeout'),
    prefetch: checkInteger(prefetch, 'prefetch', 1, 0xffff),
    maxBodyBytes: checkInteger(maxBodyBytes, 'maxBodyBytes', 1),
    report: reporter(options),
  };
}

function reporter({ onError = logError }: PostmanOptions): Settings['report'] {
  checkFunction(onError, 'onError');
  return (...report) => void new Promise((resolve) => resolve(onError(...report))).catch(logError);
}

function logError(error: unknown, origin?: PostmanOrigin): void {
  console.error(`ibus-nats${origin ? ` ${describeOrigin(origin)}` : ''}:`, error);
}

export function describeOrigin({ method, path, caller }: PostmanOrigin): string {
  return `${show(`${method} ${path}`)} from ${show(caller)}`;
}
