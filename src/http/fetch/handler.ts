import type { Bus } from '../../bus/bus.js';
import { invalid, show } from '../../errors.js';
import type { StopOptions } from '../../service/service.js';
import { resolveGatewayOptions, type GatewayOptions } from '../options.js';
import { GatewaySite } from '../routes/site.js';
import { Reception } from '../visit/reception.js';
import type { GatewayTarget } from '../visit/target.js';
import { FetchRequest } from './request.js';
import { FetchResponse } from './response.js';

/** The options of `createFetchHandler`: those of `createGateway`, with a hook that gets a `Request`. */
export interface FetchHandlerOptions extends Omit<GatewayOptions, 'authorize'> {
  /**
   * As `createGateway`'s. `request` is a copy without the body. Changes to its headers reach the
   * handler, and what the hook sets in `responseHeaders` goes out with the answer.
   */
  authorize?:
    | ((
        request: Request,
        target: GatewayTarget | undefined,
        responseHeaders: Headers,
      ) => boolean | Promise<boolean>)
    | undefined;
}

/** The gateway for any server that speaks `Request` and `Response`. */
export interface FetchHandler {
  (request: Request): Promise<Response>;
  /** As `Gateway.close`. */
  close(options?: StopOptions): Promise<void>;
}

/**
 * `createGateway` for Hono, a Next.js route, `Bun.serve` or `Deno.serve`.
 *
 * @example
 * const handle = createFetchHandler(bus, { contracts: [orders] });
 * app.all('/api/*', (c) => handle(c.req.raw));
 */
export function createFetchHandler(bus: Bus, options: FetchHandlerOptions = {}): FetchHandler {
  const settings = resolveGatewayOptions(options, 'createFetchHandler');
  const { stallTimeout } = settings;
  const { authorize } = options;
  const reception = new Reception(new GatewaySite(bus, settings));

  function accept(given: Request, deliver: (response: Response) => void): void {
    if (typeof given?.headers?.get !== 'function')
      throw invalid(`the handler takes a Request, such as Hono's c.req.raw, not ${show(given)}`);
    const abort = new AbortController();
    const { signal } = abort;
    const request = new FetchRequest(given, stallTimeout);
    const response = new FetchResponse(abort, stallTimeout, deliver);
    const onLeave = (): void => response.abandon();
    if (given.signal.aborted) onLeave();
    given.signal.addEventListener('abort', onLeave);
    reception.accept({
      request,
      response,
      signal,
      authorize: (target) =>
        authorize ? authorize(request.forHook(signal), target, response.headers) : true,
      abort: (reason) => abort.abort(reason),
      finish: () => response.taken.then(() => given.signal.removeEventListener('abort', onLeave)),
    });
  }

  const handler = (request: Request): Promise<Response> => new Promise((resolve) => accept(request, resolve));
  return Object.assign(handler, { close: (stop?: StopOptions) => reception.close(stop) });
}
