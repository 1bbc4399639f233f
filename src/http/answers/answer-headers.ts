import { show, StatusError } from '../../errors.js';
import { canonicalName, endToEnd, isCarried, type Header } from '../visit/headers.js';
import type { WebResponse } from '../visit/visit.js';

/** Lists, to which a handler adds. */
const SHARED = new Set(['set-cookie', 'vary']);
const EXPOSE = 'Access-Control-Expose-Headers';

/**
 * The headers of a handler that may go out: none about the connection, the framing or CORS, which
 * are the gateway's, nor `others`. Throws a 502 for a value that HTTP cannot carry.
 */
export function passableHeaders(headers: Headers, others: readonly string[] = []): Header[] {
  const passed = withoutGatewaysOwn(headers, others);
  const [bad] = passed.find((header) => !isCarried(header)) ?? [];
  if (bad === undefined) return passed;
  throw new StatusError(502, `the service answered with a header ${show(bad)} that HTTP cannot carry`);
}

/** For an answer that the gateway writes itself, in JSON or records. */
export function headersOfJson(headers: Headers): Header[] {
  return passableHeaders(headers, ['content-type', 'content-encoding', 'content-disposition']);
}

/**
 * Those that a stream of events cannot have as its own, and so carries inside. Never a cookie, which a page may not see.
 * @param hasBegun Whether the HTTP headers have left already, without any of the handler's.
 */
export function headersInside(headers: Headers, hasBegun: boolean): Header[] {
  return [...headers].filter(([name]) => name.startsWith('content-') || (hasBegun && name !== 'set-cookie'));
}

/** Lets a page of another origin read these, if it may read the answer. */
export function expose(response: WebResponse, names: readonly string[]): void {
  if (names.length > 0 && response.hasHeader('Access-Control-Allow-Origin'))
    response.appendHeader(EXPOSE, [...new Set(names)].join(', '));
}

/** For a refusal, which must be neither saved nor cached as what the handler meant to send. Never throws. */
export function headersOfRefusal(headers: Headers, status: number): Header[] {
  const aboutContent = /^(content-|cache-control$|etag$|expires$|last-modified$)/;
  return withoutGatewaysOwn(headers, []).filter(
    (header) =>
      isCarried(header) &&
      (!aboutContent.test(header[0]) || (status === 416 && header[0] === 'content-range')),
  );
}

/** Adds a handler's headers. Those that the operator has set, in middleware or a hook, stay as they are. */
export function addHeaders(response: WebResponse, headers: readonly Header[]): void {
  const added = headers.filter(([name]) => SHARED.has(name) || !response.hasHeader(name));
  for (const [name, value] of added) response.appendHeader(canonicalName(name), value);
  expose(
    response,
    added.map(([name]) => name),
  );
}

function withoutGatewaysOwn(headers: Headers, others: readonly string[]): Header[] {
  return endToEnd([...headers], ['content-length', ...others]).filter(
    ([name]) => !name.startsWith('access-control-'),
  );
}
