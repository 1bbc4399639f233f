import type { IncomingMessage, ServerResponse } from 'node:http';
import { checkFunction, checkKeys, invalid, show } from '../errors.js';
import { checkTimeout } from '../transport/call-options.js';
import { createCors, type Cors } from './cors.js';
import type { GatewayTarget } from './target.js';

/** The options of `createGateway`. Times are in milliseconds; `Infinity` is allowed. */
export interface GatewayOptions {
  /** The path that the routes stand under. Default `'/api'`; may be `''`. */
  prefix?: string;
  /**
   * Decides on a request before its body is read. Anything but `true` answers 403, and a thrown
   * `StatusError` answers with its status. `target` is absent for the list of queues. The hook may
   * change `request.headers`, which the handler gets, and set headers on `response`.
   */
  authorize?: (
    request: IncomingMessage,
    target: GatewayTarget | undefined,
    response: ServerResponse,
  ) => boolean | Promise<boolean>;
  /** The origins, or `'*'`, whose pages may read answers, and whether they may send cookies. Default: none. */
  cors?: { origins: readonly string[]; credentials?: boolean };
  /** The longest that a whole call may take. Default: no limit, or 10 minutes if the response is discarded. */
  timeout?: number;
  /** The longest wait for the handler, not counting time that a slow client holds it up. Default 30 000. */
  idleTimeout?: number;
  /** How long a client may take none of its answer before it is cut off. Default 60 000. */
  stallTimeout?: number;
}

export interface GatewaySettings extends Required<Omit<GatewayOptions, 'cors'>> {
  readonly cors: Cors | undefined;
  /** No client can cancel a discarded call, so an endless one needs an end of its own. */
  readonly discardTimeout: number;
}

const KEYS = ['prefix', 'authorize', 'cors', 'timeout', 'idleTimeout', 'stallTimeout'];
export const DEFAULT_STALL_TIMEOUT_MS = 60_000;

export function resolveGatewayOptions(options: GatewayOptions): GatewaySettings {
  checkKeys(options, 'the options of createGateway', KEYS);
  const { prefix = '/api', authorize = () => true, cors } = options;
  const { timeout = Infinity, idleTimeout = 30_000, stallTimeout = DEFAULT_STALL_TIMEOUT_MS } = options;
  if (typeof prefix !== 'string' || !/^(\/[^/?#\s]+)*\/?$/.test(prefix)) {
    throw invalid(`prefix must be a path such as "/api", or empty, not ${show(prefix)}`);
  }
  checkFunction(authorize, 'authorize');
  return {
    prefix: prefix.replace(/\/$/, ''),
    authorize,
    cors: cors === undefined ? undefined : createCors(cors),
    timeout: checkTimeout(timeout, 'timeout'),
    idleTimeout: checkTimeout(idleTimeout, 'idleTimeout'),
    stallTimeout: checkTimeout(stallTimeout, 'stallTimeout'),
    discardTimeout: options.timeout ?? 600_000,
  };
}
