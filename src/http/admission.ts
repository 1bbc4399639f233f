import { StatusError } from '../errors.js';
import { deleteConnectionOptions } from './headers.js';
import type { Visit } from './listener.js';
import type { GatewaySettings } from './options.js';
import type { GatewayTarget } from './target.js';
import { refuseCrossSite } from './trust/cross-site.js';

/** Throws unless `authorize` says `true`. */
export async function admit(
  { request, response }: Visit,
  target: GatewayTarget | undefined,
  { authorize, crossSite, cors }: GatewaySettings,
): Promise<void> {
  if (!crossSite)
    refuseCrossSite(
      (name) => (request.headers[name] ?? request.headers[name === 'host' ? ':authority' : name])?.toString(),
      cors,
    );
  // Not after the hook: a client could then remove a header that it has set or checked.
  deleteConnectionOptions(request);
  if ((await authorize(request, target, response)) !== true) throw new StatusError(403, 'forbidden');
}

/** Throws a 405. */
export function checkMethod<M extends string>({ request, response }: Visit, allowed: readonly M[]): M {
  const method = allowed.find((each) => each === request.method);
  if (method) return method;
  response.setHeader('Allow', allowed.join(', '));
  throw new StatusError(405, `the method must be one of ${allowed.join(', ')}`);
}
