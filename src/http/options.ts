import type { IncomingMessage, ServerResponse } from 'node:http';
import { checkContract, type Contract } from '../contract/contract.js';
import { checkBoolean, checkFunction, checkInteger, checkKeys, invalid, show } from '../errors.js';
import { checkTimeout } from '../transport/call-options.js';
import { createCors, type Cors } from './trust/cors.js';
import type { GatewayTarget } from './visit/target.js';

/** The options of `createGateway`. Times are in milliseconds; `Infinity` is allowed. */
export interface GatewayOptions {
  /** The path that the routes stand under. Default `'/api'`; may be `''`. */
  prefix?: string | undefined;
  /** Each method is served at `<prefix>/<queue>/<method>`. The bus must have their queues. */
  contracts?: readonly Contract[] | undefined;
  /** Describes `contracts` at `<prefix>/openapi.json`. Default false. */
  openapi?: boolean | { title: string; version: string } | undefined;
  /**
   * Decides on a request before its body is read, unless that is needed for a contract's `key`.
   * Anything but `true` answers 403, and a thrown `StatusError` answers with its status. `target` is
   * absent for the list of queues and for `openapi.json`. The hook may change `request.headers`,
   * which the handler gets, and set headers on `response`.
   */
  authorize?:
    | ((
        request: IncomingMessage,
        target: GatewayTarget | undefined,
        response: ServerResponse,
      ) => boolean | Promise<boolean>)
    | undefined;
  /** The origins, or `'*'`, whose pages may read answers, and whether they may send cookies. Default: none. */
  cors?: { origins: readonly string[]; credentials?: boolean | undefined } | undefined;
  /** `false` answers 403 to a request from a page of another origin, unless `cors` admits it. Default true. */
  crossSite?: boolean | undefined;
  /** The longest that a whole call may take. Default: no limit, or 10 minutes if the response is discarded. */
  timeout?: number | undefined;
  /** The longest wait for the handler, not counting time that a slow client holds it up. Default 30 000, and none for a contract's stream. */
  idleTimeout?: number | undefined;
  /** How long a client may take none of its answer, or send none of its upload, before it is cut off. Default 60 000. */
  stallTimeout?: number | undefined;
  /** The largest body that a handler gets whole. Default: what fits into one NATS message. */
  maxBodyBytes?: number | undefined;
  /** The largest body that streams in as an upload. Default: what would fit into one NATS message. */
  maxUploadBytes?: number | undefined;
  /**
   * Where a body streams to the handler as `request.upload`: each is `<queue>`, or `<queue>/<resource>`
   * with all that lies under it. A contract's methods say so themselves. Default: none.
   */
  uploads?: readonly string[] | undefined;
}

export interface GatewaySettings extends Required<
  Omit<GatewayOptions, 'authorize' | 'cors' | 'openapi' | 'maxBodyBytes' | 'maxUploadBytes'>
> {
  readonly openapi: { title: string; version: string } | undefined;
  readonly maxBodyBytes: number | undefined;
  readonly maxUploadBytes: number | undefined;
  /** A contract's stream may rightly be quiet for long, and the bus notices a handler that has died. */
  readonly contractIdleTimeout: number;
  readonly cors: Cors | undefined;
  /** No client can cancel a discarded call, so an endless one needs an end of its own. */
  readonly discardTimeout: number;
}

const KEYS = [
  'prefix',
  'contracts',
  'openapi',
  'authorize',
  'cors',
  'crossSite',
  'timeout',
  'idleTimeout',
  'stallTimeout',
  'maxBodyBytes',
  'maxUploadBytes',
  'uploads',
];
export const DEFAULT_STALL_TIMEOUT_MS = 60_000;

export function resolveGatewayOptions(
  options: Omit<GatewayOptions, 'authorize'> & { authorize?: unknown },
  owner: string,
): GatewaySettings {
  checkKeys(options, `the options of ${owner}`, KEYS);
  const { prefix = '/api', authorize, crossSite = true, cors, contracts = [], openapi = false } = options;
  const { timeout = Infinity, idleTimeout = 30_000, stallTimeout = DEFAULT_STALL_TIMEOUT_MS } = options;
  if (typeof prefix !== 'string' || !/^(\/[^/?#\s]+)*\/?$/.test(prefix)) {
    throw invalid(`prefix must be a path such as "/api", or empty, not ${show(prefix)}`);
  }
  if (authorize !== undefined) checkFunction(authorize, 'authorize');
  checkBoolean(crossSite, 'crossSite');
  return {
    prefix: prefix.replace(/\/$/, ''),
    contracts: checkContracts(contracts),
    openapi: resolveOpenapi(openapi, contracts),
    uploads: checkUploads(options.uploads),
    crossSite,
    cors: cors === undefined ? undefined : createCors(cors),
    timeout: checkTimeout(timeout, 'timeout'),
    idleTimeout: checkTimeout(idleTimeout, 'idleTimeout'),
    stallTimeout: checkTimeout(stallTimeout, 'stallTimeout'),
    discardTimeout: options.timeout ?? 600_000,
    contractIdleTimeout: options.idleTimeout ?? Infinity,
    maxBodyBytes: checkSize(options.maxBodyBytes, 'maxBodyBytes'),
    maxUploadBytes:
      options.maxUploadBytes === Infinity
        ? Infinity
        : checkSize(options.maxUploadBytes, 'maxUploadBytes', Number.MAX_SAFE_INTEGER),
  };
}

function checkSize(bytes: unknown, what: string, max?: number): number | undefined {
  return bytes === undefined ? undefined : checkInteger(bytes, what, 0, max);
}

function checkUploads(uploads: unknown = []): string[] {
  if (Array.isArray(uploads) && uploads.every((each) => typeof each === 'string'))
    return uploads.map((each) => each.replace(/\/$/, ''));
  throw invalid(`uploads must be an array of paths such as "files/store", not ${show(uploads)}`);
}

function checkContracts(contracts: unknown): Contract[] {
  if (!Array.isArray(contracts)) throw invalid(`contracts must be an array, not ${show(contracts)}`);
  contracts.forEach(checkContract);
  const checked = [...(contracts as Contract[])];
  const queues = checked.map(({ queue }) => queue);
  const shared = queues.find((queue, index) => queues.indexOf(queue) !== index);
  if (shared !== undefined) throw invalid(`two contracts have the queue ${show(shared)}`);
  return checked;
}

function resolveOpenapi(
  openapi: NonNullable<GatewayOptions['openapi']>,
  contracts: readonly Contract[],
): GatewaySettings['openapi'] {
  if (openapi === false) return undefined;
  if (contracts.length === 0) throw invalid('openapi describes contracts, and there are none');
  if (openapi === true) return { title: contracts.map(({ queue }) => queue).join(', '), version: '0.0.0' };
  if (typeof openapi?.title === 'string' && typeof openapi.version === 'string')
    return { title: openapi.title, version: openapi.version };
  throw invalid(`openapi must be true, false or { title, version }, not ${show(openapi)}`);
}
