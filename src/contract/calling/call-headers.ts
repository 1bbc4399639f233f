import { toHeaders } from '../../bus/headers.js';
import { isPending } from '../schema.js';
import type { ClientOptions } from './client-types.js';

export type HeaderValues = Readonly<Record<string, string>>;

/** The `headers` option of a client or a call: values under lower-case names, or the function that gives them. */
export type CallHeaders = HeaderValues | Extract<ClientOptions['headers'], () => unknown> | undefined;

/** Throws `INVALID_ARGUMENT`. */
export function captureHeaders(given: ClientOptions['headers']): CallHeaders {
  return given === undefined || typeof given === 'function' ? given : Object.fromEntries(toHeaders(given));
}

/** Those that are known before any attempt. */
export function fixedHeaders(client: CallHeaders, call: CallHeaders): HeaderValues | undefined {
  const [under, over] = [client, call].map((each) => (typeof each === 'function' ? undefined : each));
  return under && over ? { ...under, ...over } : (under ?? over);
}

/**
 * Those of one attempt: the client's, then the call's on top, and then whatever middleware has changed.
 * @param edited The middleware's `ctx.headers`, which began as `fixedHeaders`.
 */
export function headersOfAttempt(
  client: CallHeaders,
  call: CallHeaders,
  edited: Headers | undefined,
): HeaderValues | undefined | Promise<HeaderValues> {
  if (typeof client !== 'function' && typeof call !== 'function')
    return edited ? Object.fromEntries(edited) : client && call ? { ...client, ...call } : (client ?? call);
  return Promise.all([client, call].map(valuesOf)).then(([under, over]) => {
    const headers = { ...under, ...over };
    const fixed = fixedHeaders(client, call) ?? {};
    for (const name of Object.keys(fixed)) if (edited?.has(name) === false) delete headers[name];
    for (const [name, value] of edited ?? []) if (value !== fixed[name]) headers[name] = value;
    return headers;
  });
}

async function valuesOf(source: CallHeaders): Promise<HeaderValues | undefined> {
  if (typeof source !== 'function') return source;
  const given = source();
  return captureHeaders(isPending(given) ? await given : given) as HeaderValues | undefined;
}
