import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { connect, createServer as createHttp2Server } from 'node:http2';
import { connect as dial } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { getRequestListener } from '@hono/node-server';
import { onTestFinished, test, vi } from 'vitest';
import { createHttpClient } from '../../src/contract/index.js';
import { createFetchHandler, createGateway } from '../../src/http/index.js';
import { openContract } from '../contract/support.js';
import { openPair } from './harness.js';

/** Which adapter `mountGateway` uses. fetch-suite.test.ts changes it, and then loads the other suites. */
export const adapter = { isFetch: false };

/** A test of what only the Node listener can do, since a fetch handler never sees the connection. */
export const nodeTest = () => test.skipIf(adapter.isFetch);

/** A header that was sent several times, as a handler gets it. `Headers` joins the values. */
export const repeated = (...values) => (adapter.isFetch ? [values.join(', ')] : values);

/** A gateway as a listener for Node's servers. `authorize` is written for `createGateway`, whichever the adapter. */
export function mountGateway(bus, options = {}) {
  if (!adapter.isFetch) return createGateway(bus, options);
  const authorize =
    options.authorize &&
    ((request, target, responseHeaders) => {
      const headers = new Proxy(request.headers, {
        get: (own, name) => own.get(name) ?? undefined,
        has: (own, name) => own.has(name),
        set: (own, name, value) => (own.set(name, value), true),
      });
      const setHeader = (name, value) => responseHeaders.set(name, value);
      return options.authorize({ headers }, target, { setHeader });
    });
  const handle = createFetchHandler(bus, { ...options, authorize });
  const listener = getRequestListener(handle, { overrideGlobalObjects: false, hostname: 'localhost' });
  return Object.assign(listener, { close: handle.close });
}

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
  const gateway = mountGateway(pair.caller, options);
  const { url } = await listen(gateway);
  return {
    ...pair,
    gateway,
    url,
    send: (request = {}, path = '/api/q/0/r') => send(url, path, request),
    open: (request = {}, path = '/api/q/0/r') => open(url, path, request),
  };
}

/** Serves `listener` over HTTP/2 for the current test, with one client connection. */
export async function listenHttp2(listener) {
  const http2 = createHttp2Server(listener).listen(0, '127.0.0.1');
  await once(http2, 'listening');
  const session = connect(`http://127.0.0.1:${http2.address().port}`);
  onTestFinished(() => void (session.destroy(), http2.close()));
  const request = (headers = {}) =>
    session.request({ ':path': '/api/q/0/r', ...headers }).on('error', () => {});
  async function send(headers = {}, body?) {
    const stream = request(headers);
    if (!stream.writableEnded) stream.end(body);
    const [answer] = await once(stream, 'response');
    const chunks = [];
    await once(
      stream.on('data', (chunk) => chunks.push(chunk)),
      'end',
    );
    return { headers: answer, text: Buffer.concat(chunks).toString() };
  }
  return { http2, request, send };
}

/** Each serves a listener for the current test, and gives `send(method, path, headers, body)` in its version of HTTP. */
export const VERSIONS = {
  async 'HTTP/1.0'(listener) {
    const { port } = (await listen(listener)).address();
    return async (method, path, headers = {}, body = '') => {
      const all = { host: `127.0.0.1:${port}`, 'content-length': Buffer.byteLength(body), ...headers };
      const lines = Object.entries(all).map(([name, value]) => `${name}: ${value}\r\n`);
      const socket = dial(port, '127.0.0.1');
      socket.write(`${method} ${path} HTTP/1.0\r\n${lines.join('')}\r\n`, 'latin1');
      socket.write(body);
      const bytes = await buffer(socket);
      const end = bytes.indexOf('\r\n\r\n');
      const [statusLine, ...fields] = bytes.toString('latin1', 0, end).split('\r\n');
      const pairs = fields.map((field) => field.split(/: (.*)/s));
      return {
        status: Number(statusLine.split(' ')[1]),
        headers: Object.fromEntries(pairs.map(([name, value]) => [name.toLowerCase(), value])),
        text: bytes.toString('utf8', end + 4),
      };
    };
  },
  async 'HTTP/1.1'(listener) {
    const { url } = await listen(listener);
    return (method, path, headers = {}, body?) =>
      send(url, path, { method, headers, body: body && Buffer.from(body) });
  },
  async 'HTTP/2'(listener) {
    const { send } = await listenHttp2(listener);
    return async (method, path, { host = '127.0.0.1', ...headers } = {}, body?) => {
      const pseudo = { ':method': method, ':path': path, ':authority': host };
      const answer = await send({ ...pseudo, ...headers }, body);
      return { ...answer, status: answer.headers[':status'] };
    };
  },
};

/** Makes the 15 s between the comments of server-sent events 50 ms, for the current test. */
export function hastenHeartbeats() {
  const real = setInterval;
  const spy = vi
    .spyOn(globalThis, 'setInterval')
    .mockImplementation((run, ms) => real(run, ms === 15_000 ? 50 : ms));
  onTestFinished(() => spy.mockRestore());
}

/** A contract on queue `q`, a service for it and a gateway. `client` calls over HTTP, and `send` takes a path under `/api/q/`. */
export async function openContractGateway(server, methods, handlers, options = {}, clientOptions = {}) {
  const opened = await openContract(server, methods, handlers && { handlers });
  const gateway = mountGateway(opened.caller, { contracts: [opened.contract], ...options });
  const http = await listen(gateway);
  const { url } = http;
  return {
    ...opened,
    gateway,
    http,
    url,
    client: createHttpClient(opened.contract, { url: `${url}/api`, ...clientOptions }),
    send: (path, request = {}) => send(url, `/api/q/${path}`, request),
    post: (path, body?, headers = {}) => send(url, `/api/q/${path}`, { method: 'POST', body, headers }),
  };
}
