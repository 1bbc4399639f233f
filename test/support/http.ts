import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { createGateway } from '../../src/http/index.js';
import { openPair } from './harness.js';

/** Serves `listener` on loopback for the current test, and gives the server with its `url`. */
export async function listen(listener, port = 0) {
  const server = createServer(listener).listen(port, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return Object.assign(server, { url: `http://127.0.0.1:${server.address().port}` });
}

/** Starts a request and leaves its body open. Unlike `fetch`, it sends the path and headers as given. */
export function begin(url, path, options = {}) {
  const outgoing = request(url, { path, agent: false, ...options });
  const response = once(outgoing, 'response').then(([incoming]) => incoming.on('error', () => {}));
  response.catch(() => {});
  return { outgoing: outgoing.on('error', () => {}), response };
}

/** Resolves to the response, whose body is yet to be read. */
export function open(url, path, { body, ...options } = {} as Record<string, unknown>) {
  const { outgoing, response } = begin(url, path, options);
  outgoing.end(body);
  return response;
}

export async function read(response) {
  const bytes = await buffer(response);
  const { statusCode: status, headers } = response;
  return { status, headers, bytes, text: bytes.toString(), json: () => JSON.parse(bytes.toString()) };
}

export const send = async (url, path, options?) => read(await open(url, path, options));

/** A gateway in front of a service for queue `q`. `send` and `open` take a path that defaults to that queue. */
export async function openGateway(server, handler, options = {}, pairOptions = {}) {
  const pair = await openPair(server, handler, pairOptions);
  const gateway = createGateway(pair.caller, options);
  const { url } = await listen(gateway);
  return {
    ...pair,
    gateway,
    url,
    send: (request = {}, path = '/api/q/0/r') => send(url, path, request),
    open: (request = {}, path = '/api/q/0/r') => open(url, path, request),
  };
}
