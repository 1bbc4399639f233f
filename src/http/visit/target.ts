import { isInt64, METHODS, type Method } from '../../codec/request.js';
import { show, StatusError } from '../../errors.js';

/** What an HTTP request asks of the bus. */
export interface GatewayTarget {
  readonly method: Method;
  readonly queueId: string;
  /** For a contract: the `wsid` parameter, or else what the method's `key` gives, or else 0. */
  readonly wsid: bigint;
  /** Percent-decoded, and otherwise as the client wrote it. For a contract: the method's name. */
  readonly resource: string;
  readonly query: Record<string, string[]>;
}

/** Splits a request target as it stands: `URL` would resolve dots and take `//a` for a host. */
export function splitUrl(url: string): { path: string; search: string } {
  const local = url.replace(/^https?:\/\/[^/?]*/i, '');
  const mark = local.indexOf('?');
  return mark < 0 ? { path: local, search: '' } : { path: local.slice(0, mark), search: local.slice(mark) };
}

export function isMethod(method: unknown): method is Method {
  return METHODS.includes(method as Method);
}

/** Throws a 400. */
export function parseWsid(digits: string, hint = ''): bigint {
  if (/^-?\d{1,19}$/.test(digits) && isInt64(BigInt(digits))) return BigInt(digits);
  throw new StatusError(400, `the WSID must be a signed 64-bit integer, not ${show(digits)}${hint}`);
}

/** Throws a 400, where `URLSearchParams` would put in replacement characters. */
export function parseQuery(search: string): Record<string, string[]> {
  const query = Object.create(null) as Record<string, string[]>;
  for (const pair of search.slice(1).replaceAll('+', ' ').split('&')) {
    if (pair === '') continue;
    const [name = '', ...value] = pair.split('=');
    (query[percentDecode(name)] ??= []).push(percentDecode(value.join('=')));
  }
  return query;
}

/** Throws a 400. */
export function percentDecode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new StatusError(400, `${show(text)} is not percent-encoded UTF-8`);
  }
}
