// A client that has only finished sending, as `nc -N` does, and one that has gone both send a FIN.
// Node takes both for gone. They differ in what happens to the next bytes that they are sent.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

/** A FIN that comes this long after the request is a client that got tired of waiting. */
const PROMPT_MS = 500;
const PROBE_MS = 250;

type ServerSocket = Socket & { server?: { httpAllowHalfOpen?: boolean } };

/** Keeps one HTTP/1 connection open for its answers if the client stops sending right after its request. */
export class HalfClose {
  readonly #socket: ServerSocket;
  /** The answers that are owed, in order, and when each request was through. */
  readonly #owed = new Map<ServerResponse, number>();

  constructor(socket: Socket) {
    this.#socket = socket;
    socket.prependOnceListener('end', () => this.#onFin());
  }

  expect(request: IncomingMessage, response: ServerResponse): void {
    // A request that nobody reads, or that middleware has read, brings no `end`.
    this.#owed.set(response, request.readableEnded || !hasBody(request) ? performance.now() : Infinity);
    request.once('end', () => this.#owed.has(response) && this.#owed.set(response, performance.now()));
    response.once('close', () => this.#owed.delete(response));
  }

  #onFin(): void {
    const { server } = this.#socket;
    const [last, askedAt = 0] = [...this.#owed].at(-1) ?? [];
    if (!server || !last || last.headersSent || performance.now() - askedAt > PROMPT_MS) return;
    // Node reads this in its own listener, which runs next. The server's other routes keep their setting.
    const { httpAllowHalfOpen } = server;
    server.httpAllowHalfOpen = true;
    process.nextTick(() => (server.httpAllowHalfOpen = httpAllowHalfOpen));
    this.#probe();
  }

  /** A client that has gone answers an interim response with a reset, which even an empty write then meets. */
  #probe(): void {
    const socket = this.#socket;
    const interim = setTimeout(() => {
      const [next] = this.#owed.keys();
      if (next && !next.headersSent && next.req.httpVersion === '1.1') next.writeProcessing();
    }, PROMPT_MS);
    const poll = setInterval(
      () => socket.writable && socket.writableLength === 0 && socket.write(''),
      PROBE_MS,
    );
    socket.once('close', () => {
      clearTimeout(interim);
      clearInterval(poll);
    });
  }
}

function hasBody({ headers }: IncomingMessage): boolean {
  return Number(headers['content-length']) > 0 || headers['transfer-encoding'] !== undefined;
}
