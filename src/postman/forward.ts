import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { finished } from 'node:stream/promises';
import { NO_BYTES } from '../codec/bytes.js';
import { BusError, invalid, messageOf, StatusError } from '../errors.js';
import { collect, headersOf } from '../http/node/message.js';
import { endToEnd } from '../http/visit/headers.js';
import { splitUrl } from '../http/visit/target.js';
import { responseTooLarge, type Backend, type HttpRequest } from './protocol.js';

/** Passes requests to an HTTP server. An endpoint only ever becomes the path, and redirects are not followed. */
export function forwardTo(address: string, maxBodyBytes: number): Backend {
  const base = URL.canParse(address) ? new URL(address) : undefined;
  if (!base || !/^https?:$/.test(base.protocol) || base.search !== '' || base.hash !== '') {
    throw invalid('the URL to forward to must look like http://127.0.0.1:3000, with at most a path after it');
  }
  const basePath = base.pathname.replace(/\/$/, '');

  return async (request, { signal, discard }) => {
    if (basePath !== '' && climbs(request.endpoint))
      throw new StatusError(400, 'the path must not contain ".."');
    try {
      const response = await send(base, basePath + request.endpoint, request, signal);
      const reading = discard
        ? finished(response.resume(), { signal }).then(() => NO_BYTES)
        : collect(response, maxBodyBytes, signal);
      const body = await reading.finally(() => response.destroy());
      if (!body) throw responseTooLarge(maxBodyBytes);
      return { status: response.statusCode ?? 0, headers: endToEnd(headersOf(response)), body };
    } catch (error) {
      signal.throwIfAborted();
      if (error instanceof StatusError || error instanceof BusError) throw error;
      throw new BusError('PEER_LOST', `the backend at ${base.host} broke off: ${messageOf(error)}`, {
        cause: error,
      });
    }
  };
}

/** Each request has a new connection, so one that fails to connect is known not to have run. */
function send(base: URL, path: string, request: HttpRequest, signal: AbortSignal): Promise<IncomingMessage> {
  const { method, headers, body } = request;
  const secure = base.protocol === 'https:';
  return new Promise((resolve, reject) => {
    let connected = false;
    const outgoing = (secure ? httpsRequest : httpRequest)(
      base,
      { method, path, signal, agent: false },
      resolve,
    );
    outgoing.once('socket', (socket) =>
      socket.once(secure ? 'secureConnect' : 'connect', () => (connected = true)),
    );
    outgoing.on('error', (cause: NodeJS.ErrnoException) => {
      const message = `the backend at ${base.host} is down: ${cause.code ?? cause.message}`;
      reject(connected ? cause : new BusError('NO_RESPONDERS', message, { cause }));
    });
    outgoing.once('close', () => reject(new Error('it closed the connection without an answer')));
    for (const [name, value] of headers) outgoing.appendHeader(name, value);
    if (body.length > 0) {
      // Last, and not through `end`: once Node knows the length, it reads a `Content-Disposition` as UTF-8.
      outgoing.removeHeader('Content-Length');
      outgoing.setHeader('Content-Length', body.length).write(body);
    }
    outgoing.end();
  });
}

/** Whether a backend could read the path as leaving the one that it is appended to. */
function climbs(endpoint: string): boolean {
  return /(\/|%2f|%5c)(\.|%2e){2}($|[/;]|%2f|%5c)/i.test(splitUrl(endpoint).path);
}
