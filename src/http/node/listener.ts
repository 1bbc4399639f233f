import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { deferred } from '../../async/promises.js';
import { BusError } from '../../errors.js';
import type { StopOptions } from '../../service/service.js';
import type { GatewayOptions } from '../options.js';
import { LINGER_MS } from '../visit/body.js';
import { clientLeft, Reception, type Site } from '../visit/reception.js';
import { HalfClose } from './half-close.js';
import { deleteConnectionOptions } from './message.js';
import { NodeRequest } from './request.js';
import { NodeResponse } from './response.js';
import { askForBody, cutOff, isHttp2 } from './versions.js';

/** An HTTP/1 connection, or a stream of HTTP/2. */
interface Line {
  /** A pipelined response that still waits for its turn is not told when the connection closes. */
  readonly closeWatchers: Set<() => void>;
  readonly halfClose: HalfClose | undefined;
}

const MAX_SOCKET_TIMEOUT_MS = 2 ** 31 - 1;

const UNFRAMED_FILE =
  'a file without a Content-Length is going out over HTTP/1.0, where it would look whole if the gateway died; ' +
  'behind nginx, set proxy_http_version 1.1';

/** Puts a site on `node:http` or `node:http2`, and notices clients that leave or stall. */
export class Listener {
  readonly #site: Site;
  readonly #authorize: GatewayOptions['authorize'];
  readonly #reception: Reception;
  readonly #lines = new WeakMap<Socket, Line>();
  #hasWarned = false;

  constructor(site: Site, authorize?: GatewayOptions['authorize']) {
    this.#site = site;
    this.#authorize = authorize;
    this.#reception = new Reception(site);
  }

  accept(request: IncomingMessage, response: ServerResponse): void {
    if (request.socket.destroyed) return;
    const abort = new AbortController();
    const { signal } = abort;
    const over = this.#watch(request, response, abort);
    const authorize = this.#authorize;
    if (request.headers.expect) request.once('resume', () => askForBody(response));
    this.#reception.accept({
      request: new NodeRequest(request, response),
      response: new NodeResponse(response, signal, this.#warnOnce),
      signal,
      authorize(target) {
        // Not after the hook: a client could then remove a header that it has set or checked.
        deleteConnectionOptions(request);
        return authorize ? authorize(request, target, response) : true;
      },
      abort: (reason) => abort.abort(reason),
      turnAway() {
        if (!isHttp2(request)) response.setHeader('Connection', 'close');
      },
      finish() {
        if (!request.complete) discardUpload(request);
        return over;
      },
    });
  }

  close(options?: StopOptions): Promise<void> {
    return this.#reception.close(options);
  }

  readonly #warnOnce = (): void => {
    if (!this.#hasWarned) this.#site.report(new BusError('INVALID_ARGUMENT', UNFRAMED_FILE));
    this.#hasWarned = true;
  };

  /** Resolves when the answer has left, or never will. */
  #watch(request: IncomingMessage, response: ServerResponse, abort: AbortController): Promise<void> {
    const over = deferred();
    const { closeWatchers, halfClose } = this.#lineOf(request);
    halfClose?.expect(request, response);
    const onClose = (): void => {
      closeWatchers.delete(onClose);
      if (!response.writableEnded) abort.abort(clientLeft());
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
