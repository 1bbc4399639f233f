import { METHODS } from '../../codec/request.js';
import { checkBoolean, checkKeys, invalid, show } from '../../errors.js';
import type { Visit } from '../visit/visit.js';

export interface Cors {
  admits(origin: string | undefined): boolean;
  /** Adds the CORS headers that are due, and answers a preflight. */
  apply(visit: Visit): void;
}

const PREFLIGHT_CACHE_SECONDS = 600;

export function createCors(options: { origins: readonly string[]; credentials?: boolean }): Cors {
  checkKeys(options, 'cors', ['origins', 'credentials']);
  const { origins, credentials = false } = options;
  if (!Array.isArray(origins)) throw invalid(`cors.origins must be an array, not ${show(origins)}`);
  checkBoolean(credentials, 'cors.credentials');
  const allowed = new Set(origins.map(checkOrigin));
  const anyOrigin = allowed.has('*');
  if (anyOrigin && credentials) throw invalid('cors.credentials needs listed origins, not "*"');

  const admits = (origin: string | undefined): origin is string =>
    origin !== undefined && (anyOrigin || allowed.has(origin));
  const apply: Cors['apply'] = ({ request, response }) => {
    const origin = request.header('origin');
    response.appendHeader('Vary', 'Origin');
    if (!admits(origin)) return;
    response.setHeader('Access-Control-Allow-Origin', anyOrigin ? '*' : origin);
    if (credentials) response.setHeader('Access-Control-Allow-Credentials', 'true');
    if (request.method !== 'OPTIONS' || request.header('access-control-request-method') === undefined) return;
    response.setHeader('Access-Control-Allow-Methods', METHODS.join(', '));
    response.setHeader(
      'Access-Control-Allow-Headers',
      request.header('access-control-request-headers') ?? '',
    );
    response.setHeader('Access-Control-Max-Age', String(PREFLIGHT_CACHE_SECONDS));
    response.send(204, undefined);
  };
  return { admits, apply };
}

/** Browsers send an origin in one spelling only, so any other would never match. */
function checkOrigin(origin: unknown): string {
  if (origin === '*') return origin;
  const url = typeof origin === 'string' && URL.canParse(origin) ? new URL(origin) : undefined;
  if (url && origin === `${url.protocol}//${url.host}`) return origin;
  throw invalid(`${show(origin)} is not an origin such as "https://app.example", with no path, or "*"`);
}
