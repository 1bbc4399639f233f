import { StatusError } from '../../errors.js';
import type { Visit } from '../visit/visit.js';
import type { GatewaySettings } from '../options.js';
import type { GatewayTarget } from '../visit/target.js';
import { refuseCrossSite } from './cross-site.js';

/** Throws unless the request's page may call, and `authorize` says `true`. */
export async function admit(
  visit: Visit,
  target: GatewayTarget | undefined,
  { crossSite, cors }: GatewaySettings,
): Promise<void> {
  if (!crossSite) refuseCrossSite(visit.request, cors);
  if ((await visit.authorize(target)) !== true) throw new StatusError(403, 'forbidden');
}

/** Throws a 405. */
export function checkMethod<M extends string>({ request, response }: Visit, allowed: readonly M[]): M {
  const method = allowed.find((each) => each === request.method);
  if (method) return method;
  response.setHeader('Allow', allowed.join(', '));
  throw new StatusError(405, `the method must be one of ${allowed.join(', ')}`);
}
