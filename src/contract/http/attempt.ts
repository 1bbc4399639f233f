import { Timer } from '../../async/timer.js';
import { ignore } from '../../async/promises.js';
import { BusError, callFailure, malformed, messageOf, reachOf, show, type Reach } from '../../errors.js';
import type { PreparedCall } from '../calling/prepared-call.js';
import type { Attempt, AttemptTerms, Checkpoint, Item, Items, Reply } from '../calling/transport.js';
import { EventParser, itemOf, parse, rawJson, type ServerEvent } from './events.js';
import { readFailure, type GatewayFailure } from './failure.js';
import { initOf, urlOf } from './request.js';
import { EVENT, EVENT_STREAM, GATEWAY_HEADER, HEARTBEAT_MS } from './wire.js';

/** A gateway, and the queue of one contract behind it. */
export interface HttpRoute {
  readonly send: (url: string, init: RequestInit) => Promise<Response>;
  /** The URL of the queue. */
  readonly base: string;
  readonly queue: string;
}

/** A network that has gone away may never close the connection. */
const SILENCE_MS = 3 * HEARTBEAT_MS;
/** An upload that `fetch` takes whole shows no progress, so a default timeout allows for this speed. */
const SLOWEST_BYTES_PER_MS = 16;

/** One attempt at a contract's call, as one HTTP request. */
export class HttpAttempt implements Attempt {
  readonly reply: Promise<Reply>;
  headers: Headers | undefined;
  wasTaken = false;
  readonly #route: HttpRoute;
  readonly #call: PreparedCall;
  readonly #terms: AttemptTerms;
  readonly #startedAt = performance.now();
  readonly #controller = new AbortController();
  readonly #timeout = new Timer(() => this.cancel(new BusError('TIMEOUT', 'the call timed out')));
  readonly #silence = new Timer(() => this.cancel(new BusError('PEER_LOST', 'the gateway has gone silent')));
  #failure: GatewayFailure | undefined;
  #stopHearing: (reason: unknown) => void = ignore;

  constructor(route: HttpRoute, call: PreparedCall, terms: AttemptTerms) {
    this.#route = route;
    this.#call = call;
    this.#terms = terms;
    this.#timeout.set(this.#startedAt + terms.timeout);
    this.reply = this.#request().catch((error: unknown) => Promise.reject(this.#fail(error)));
  }

  reachOf(thrown: unknown): Reach {
    if (thrown === this.#failure?.error) return this.#failure!.reach;
    return thrown instanceof BusError ? reachOf(thrown.code) : 'answered';
  }

  /** The first reason stands. */
  cancel(reason?: unknown): void {
    this.#timeout.clear();
    this.#silence.clear();
    this.#controller.abort(reason);
    this.#stopHearing(reason);
    this.#terms.upload?.return?.().catch(ignore);
  }

  /** For a stream it resolves with the first event, so that an ordered one keeps its turn until then. */
  async #request(): Promise<Reply> {
    const call = this.#call;
    const { send, base } = this.#route;
    const { signal } = this.#controller;
    const init = await initOf(call, this.#terms, signal, {
      moved: (unsentBytes) => this.#uploadMoved(unsentBytes),
      failed: (error) => this.cancel(error),
    });
    const response = await this.#hear(send(urlOf(base, call, this.#terms), init));
    // A 301 or a 302 makes `fetch` drop the input, and may lead to any page. A gateway refuses that GET.
    if (response.redirected && !response.headers.has(GATEWAY_HEADER))
      throw malformed(
        `the call was redirected to ${show(response.url.split('?')[0])}, which is not the gateway's answer`,
      );
    if (!response.ok)
      throw this.#refuse(response.status, await this.#hear(response.text()), response.headers);
    this.headers = response.headers;
    if (call.method.kind === 'stream') return { items: await this.#open(response) };
    const text = await this.#hear(response.text());
    const type = response.headers.get('content-type');
    if (response.status !== 204 && (text === '' || !type?.startsWith('application/json')))
      throw malformed(`the answer is of type ${show(type)}, and not from a gateway`);
    this.#markTaken();
    this.cancel();
    return { value: text === '' ? undefined : rawJson(text) };
  }

  async #open({ headers, body }: Response): Promise<Items> {
    const type = headers.get('content-type');
    if (!body || !type?.startsWith(EVENT_STREAM))
      throw malformed(`the answer is of type ${show(type)}, and no stream from a gateway`);
    this.#markTaken();
    const reader = (body as ReadableStream<Uint8Array>).getReader();
    const parser = new EventParser();
    let events: ServerEvent[] = [];
    const readEvents = async (): Promise<void> => {
      while (events.length === 0) {
        const { done, value } = await this.#hear(reader.read());
        if (done) throw new BusError('PEER_LOST', 'the connection to the gateway closed inside a stream');
        events = parser.push(value).filter((event) => !this.#takeHeaders(event));
      }
      events.reverse();
    };
    await readEvents();
    const first = events.at(-1);
    if (first?.name === EVENT.error) throw this.#refuse(undefined, first.data, this.headers);
    const fail = (error: unknown): never => {
      throw this.#fail(error);
    };
    return {
      next: () => {
        const event = events.pop();
        try {
          return event ? this.#take(event) : readEvents().catch(fail);
        } catch (error) {
          return fail(error);
        }
      },
      close: () => this.cancel(),
    };
  }

  #take({ name, data }: ServerEvent): Item | Checkpoint | undefined {
    if (name === '') return itemOf(this.#call, data);
    if (name === EVENT.checkpoint) return { checkpoint: parse(data) };
    if (name === EVENT.end) return undefined;
    if (name === EVENT.error) throw this.#refuse(undefined, data, this.headers);
    throw malformed(`the stream has an event ${show(name)}`);
  }

  /** The service's own headers, such as a file's type, which the HTTP answer cannot have. */
  #takeHeaders({ name, data }: ServerEvent): boolean {
    if (name !== EVENT.headers) return false;
    const headers = (this.headers = new Headers(this.headers));
    for (const [key, value] of parse(data) as [string, string][]) headers.set(key, value);
    return true;
  }

  /** Waits for the network, until the attempt ends: after an abort, Node's `fetch` may never settle a read. */
  async #hear<T>(step: Promise<T>): Promise<T> {
    const { method, upload } = this.#call;
    if (method.kind === 'stream' && !upload) this.#silence.set(performance.now() + SILENCE_MS);
    try {
      return await new Promise<T>((resolve, reject) => {
        step.then(resolve, reject);
        this.#stopHearing = reject;
        this.#controller.signal.throwIfAborted();
      });
    } catch (cause) {
      this.#controller.signal.throwIfAborted();
      const detail = messageOf((cause as Error | undefined)?.cause ?? cause);
      throw new BusError('PEER_LOST', `the connection to the gateway failed: ${detail}`, { cause });
    } finally {
      this.#silence.clear();
    }
  }

  #uploadMoved(unsentBytes: number): void {
    if (this.#call.timesAreDefault && !this.#controller.signal.aborted)
      this.#timeout.set(performance.now() + this.#terms.timeout + unsentBytes / SLOWEST_BYTES_PER_MS);
  }

  #markTaken(): void {
    this.wasTaken = true;
    this.#terms.listener.taken();
  }

  #refuse(status: number | undefined, text: string, headers: Headers | undefined): Error {
    const failure = (this.#failure = readFailure(this.#call.method, status, text));
    this.wasTaken = failure.wasTaken ?? this.wasTaken;
    if (failure.reach === 'answered') this.headers = headers;
    return failure.error;
  }

  /** Ends the request, and gives the error that stands, with the facts of the call. */
  #fail(thrown: unknown): unknown {
    this.cancel(thrown);
    const error = this.#controller.signal.reason as unknown;
    if (!(error instanceof BusError)) return error;
    const withFacts = callFailure(
      error,
      { queue: this.#route.queue, resource: this.#call.name },
      this.#startedAt,
    );
    if (error === this.#failure?.error) this.#failure = { ...this.#failure, error: withFacts };
    return withFacts;
  }
}
