import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { Bus } from '../../bus/bus.js';
import type { StopOptions } from '../../service/service.js';
import { Listener } from './listener.js';
import { resolveGatewayOptions, type GatewayOptions } from '../options.js';
import { GatewaySite } from '../routes/site.js';

/** A request listener for `node:http` or `node:http2`, and middleware for Express, which passes other paths on to `next`. */
export interface Gateway {
  (
    request: IncomingMessage | Http2ServerRequest,
    response: ServerResponse | Http2ServerResponse,
    next?: () => void,
  ): void;
  /**
   * Answers new requests with 503 and lets those under way finish. After `graceMs` (default 10 000)
   * their streams end with an error record, and those that their client resumes do so at once.
   * The HTTP server and the bus stay yours to close.
   */
  close(options?: StopOptions): Promise<void>;
}

/**
 * Puts the queues of a bus on HTTP, at `/api/<queue>/<wsid>/<resource>`, and `contracts` at
 * `/api/<queue>/<method>`. Streams are written as they arrive, at the client's pace.
 *
 * @example
 * createServer(createGateway(bus)).listen(8080, '127.0.0.1');
 */
export function createGateway(bus: Bus, options: GatewayOptions = {}): Gateway {
  const site = new GatewaySite(bus, resolveGatewayOptions(options, 'createGateway'));
  const listener = new Listener(site, options.authorize);
  const gateway = (request: IncomingMessage, response: ServerResponse, next?: () => void): void => {
    if (next && site.localUrl(request.url ?? '') === undefined) next();
    else listener.accept(request, response);
  };
  return Object.assign(gateway, { close: (stop?: StopOptions) => listener.close(stop) }) as Gateway;
}
