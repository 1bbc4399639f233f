import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { waitUntil } from '../async/alarm.js';
import { InFlight } from '../async/in-flight.js';
import { deferred } from '../async/promises.js';
import { currentScope } from '../async/scope.js';
import { StatusError } from '../errors.js';
import { graceDeadline } from '../service/lifecycle.js';
import type { StopOptions } from '../service/service.js';
import { HalfClose } from './half-close.js';
import { askForBody, cutOff, isHttp2 } from './versions.js';

/** One HTTP request and its answer. */
export interface Visit {
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  /** Aborts if the client leaves before the answer has ended, or a shutdown runs out of grace. */
  readonly signal: AbortSignal;
}

export interface Site {
  readonly stallTimeout: number;
  /** Sets the headers that every answer has, also during a shutdown. May end the answer. */
  prepare?(visit: Visit): void;
  /** May go on after it has ended the answer; a shutdown waits for that too. */
  serve(visit: Visit): Promise<void>;
  /** Answers for what `serve` threw before the first byte. */
  refuse(response: ServerResponse, error: unknown): void;
  /** Hears what `serve` threw after that, for which the answer is cut off. */
  brokeOff?(response: ServerResponse, error: unknown): void;
}

/** Why a closing listener turns a request away, or cuts one short. */
export class ShuttingDown extends StatusError {
  readonly hasRun: boolean;

  constructor(hasRun: boolean) {
    super(503, 'the server is shutting down');
    this.hasRun = hasRun;
  }
}

/** An HTTP/1 connection, or a stream of HTTP/2. */
interface Line {
  /** A pipelined response that still waits for its turn is not told when the connection closes. */
  readonly closeWatchers: Set<() => void>;
  readonly halfClose: HalfClose | undefined;
}

/** How long a refused upload may go on. Closing at once would reset the connection, and lose the answer. */
const LINGER_MS = 5000;
/** How long a client gets to take the error record of a stream that a shutdown has cut short. */
const LAST_WORDS_MS = 1000;
const MAX_SOCKET_TIMEOUT_MS = 2 ** 31 - 1;

/** Owns the life of each request to a site: cancellation, stalled clients and shutdown. */
export class Listener {
  readonly #site: Site;
  readonly #visits = new InFlight<{ response: ServerResponse; abort: AbortController }>();
  readonly #lines = new WeakMap<Socket, Line>();
  #closing = false;

  constructor(site: Site) {
    this.#site = site;
  }

  /** Runs in a copy of the async context, so that what a hook enters does not reach the connection's next request. */
  accept(request: IncomingMessage, response: ServerResponse): Promise<void> {
    return currentScope().runInAsyncScope(() => this.#attend(request, response));
  }

  async #attend(request: IncomingMessage, response: ServerResponse): Promise<void> {
    if (request.socket.destroyed) return;
    const entry = { response, abort: new AbortController() };
    const { signal } = entry.abort;
    this.#visits.add(entry);
    const over = this.#watch(request, response, entry.abort);
    if (request.headers.expect) request.once('resume', () => askForBody(response));
    try {
      await this.#serve({ request, response, signal });
    } catch (error) {
      if (!response.headersSent && !request.socket.destroyed) this.#refuse(response, error);
      else if (!response.writableEnded) {
        if (!signal.aborted) this.#site.brokeOff?.(response, error);
        cutOff(response);
      }
    }
    if (!request.complete) discardUpload(request);
    await over;
    this.#visits.delete(entry);
  }

  async close(options?: StopOptions): Promise<void> {
    const deadline = graceDeadline(options);
    this.#closing = true;
    await waitUntil(deadline, this.#visits.emptied());
    for (const { abort } of this.#visits.list()) abort.abort(new ShuttingDown(true));
    await waitUntil(performance.now() + LAST_WORDS_MS, this.#visits.emptied());
    for (const { response } of this.#visits.list()) cutOff(response);
  }

  async #serve(visit: Visit): Promise<void> {
    this.#site.prepare?.(visit);
    if (visit.response.writableEnded) return;
    if (this.#closing) throw new ShuttingDown(false);
    await this.#site.serve(visit);
  }

  #refuse(response: ServerResponse, error: unknown): void {
    if (this.#closing && !isHttp2(response.req)) response.setHeader('Connection', 'close');
    this.#site.refuse(response, error);
  }

  /** Resolves when the answer has left, or never will. */
  #watch(request: IncomingMessage, response: ServerResponse, abort: AbortController): Promise<void> {
    const over = deferred();
    const { closeWatchers, halfClose } = this.#lineOf(request);
    halfClose?.expect(request, response);
    const onClose = (): void => {
      closeWatchers.delete(onClose);
      if (!response.writableEnded) abort.abort(new StatusError(499, 'the client has left'));
      over.resolve();
    };
    closeWatchers.add(onClose);
    response.once('close', onClose);
    // The socket's timer, unlike one around `drain`, counts progress within a large write.
    response.setTimeout(Math.min(this.#site.stallTimeout, MAX_SOCKET_TIMEOUT_MS));
    // Not the callback of `setTimeout`, which HTTP/2 calls only once.
    response.on('timeout', () => {
      if (response.writableLength > 0 || isBodyOverdue(request)) cutOff(response);
    });
    return over.promise;
  }

  #lineOf(request: IncomingMessage): Line {
    const { socket } = request;
    const known = this.#lines.get(socket);
    if (known) return known;
    const line: Line = {
      closeWatchers: new Set(),
      halfClose: isHttp2(request) ? undefined : new HalfClose(socket),
    };
    this.#lines.set(socket, line);
    socket.once('close', () => line.closeWatchers.forEach((watcher) => watcher()));
    return line;
  }
}

/** Whether we wait for more of a body, on a server that would wait for ever. */
function isBodyOverdue(
  request: IncomingMessage & { socket: { server?: { requestTimeout?: number } } },
): boolean {
  return request.readableFlowing === true && !request.complete && !request.socket.server?.requestTimeout;
}

function discardUpload(request: IncomingMessage): void {
  const timer = setTimeout(() => request.complete || request.socket.destroy(), LINGER_MS).unref();
  request.once('close', () => clearTimeout(timer)).resume();
}
