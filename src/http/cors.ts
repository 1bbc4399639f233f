import type { IncomingMessage, ServerResponse } from 'node:http';
import { METHODS } from '../codec/request.js';
import { checkBoolean, checkKeys, invalid, show } from '../errors.js';

export interface Cors {
  admits(origin: string | undefined): boolean;
  /** Adds the CORS headers that are due, and answers a preflight. */
  apply(request: IncomingMessage, response: ServerResponse): void;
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
  const apply: Cors['apply'] = ({ method, headers }, response) => {
    const { origin } = headers;
    response.appendHeader('Vary', 'Origin');
    if (!admits(origin)) return;
    response.setHeader('Access-Control-Allow-Origin', anyOrigin ? '*' : origin);
    if (credentials) response.setHeader('Access-Control-Allow-Credentials', 'true');
    if (method !== 'OPTIONS' || headers['access-control-request-method'] === undefined) return;
    response.writeHead(204, {
      'Access-Control-Allow-Methods': METHODS.join(', '),
      'Access-Control-Allow-Headers': headers['access-control-request-headers'] ?? '',
      'Access-Control-Max-Age': PREFLIGHT_CACHE_SECONDS,
    });
    response.end();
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
