import { StatusError } from '../../errors.js';
import type { WebRequest } from '../visit/visit.js';
import type { Cors } from './cors.js';

/** Throws a 403 for a request that a page of another origin has sent, unless `cors` admits that origin. */
export function refuseCrossSite(request: WebRequest, cors: Cors | undefined): void {
  const origin = request.header('origin');
  if (isOwn(request.header('sec-fetch-site'), origin, request.header('host')) || cors?.admits(origin)) return;
  throw new StatusError(
    403,
    "another site's page sent this request, and crossSite is false; cors.origins can admit its origin",
  );
}

/** Browsers send `Sec-Fetch-Site` only to HTTPS and localhost. Other clients send neither header. */
function isOwn(site: string | undefined, origin: string | undefined, host: string | undefined): boolean {
  if (site !== undefined) return site === 'same-origin' || site === 'none';
  return origin === undefined || (URL.canParse(origin) && new URL(origin).host === host?.toLowerCase());
}
